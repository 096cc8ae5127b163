// tests/interop/test_older.py judges the values of older checkpoints. This is about the size of their plans.
import { expect, test } from "vitest";
import { inspect } from "../src/index.js";
import { builtInMapping } from "../src/mapping/load.js";
import { candidates, wholeModelSite } from "../src/mapping/slots.js";
import { LogicalModel } from "../src/model/roles.js";
import { fixture } from "./support/files.js";

test.each([0, 1])("QKV of checkpoint_version %d has one placement for each of its parts", async (version) => {
  const { model: spec } = await inspect(fixture("hf/gpt2"));
  const site = { ...wholeModelSite(spec), variables: { checkpoint_version: version } };
  const { tensors } = await builtInMapping("megatron-legacy");
  const fused = [...candidates(tensors, new LogicalModel(spec), site)].filter(({ name }) =>
    name.includes(".0.self_attention.query_key_value."),
  );
  expect(fused.map((candidate) => candidate.slot().placements.length)).toEqual([3, 3]);
});
