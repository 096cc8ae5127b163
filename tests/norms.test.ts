// Zero-centred norms: kept where the target has that form, and shifted by 1 where it has not.
import { rmSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { verify } from "../src/index.js";
import { fixture, readJson } from "./support/files.js";
import { bitsOf, floatsOf, rawOf, variantOf, weightsOf } from "./support/hf.js";
import { converted, refused } from "./support/run.js";
import { editRanks, wayBack, written } from "./support/trtllm.js";
import { remade } from "./support/verify.js";

const NORM = "model.norm.weight";
const gemmaWith = (...values: number[]) =>
  variantOf("gemma3_text", {}, (tensors) => {
    tensors[NORM] = rawOf([32], [...values, ...Array(32 - values.length).fill(0)]);
  });

test("in BF16, 0.001 survives Megatron, and rank files keep it beside their rounded sum", async () => {
  const half = (await converted(gemmaWith(0.001, 0.5, -0.75, 3), { to: "hf", dtype: "bf16" })).path;
  const megatron = await converted(half, { to: "megatron" });
  expect(bitsOf((await converted(megatron.path, { to: "hf" })).path)).toEqual(bitsOf(half));

  const ranks = await written(megatron.path, { tp: 2, verify: true });
  expect([ranks.ok, ranks.notices.join()]).toEqual([true, expect.stringContaining("1 is added")]);
  expect(await wayBack((await written(ranks.path, { pp: 2 })).path)).toEqual(bitsOf(half));

  rmSync(join(ranks.path, "hf/zero_centred_norms.safetensors"));
  const back = await converted(ranks.path, { to: "hf", verify: true });
  expect([back.ok, weightsOf(back.path)[NORM].dtype]).toEqual([true, "BF16"]);
  const wide = await converted(back.path, { to: "hf", dtype: "fp32" });
  expect(floatsOf(weightsOf(wide.path)[NORM].data).slice(0, 4)).toEqual([0, 0.5, -0.75, 3]);

  const retrained = await converted(ranks.path, { to: "megatron", layerImpl: "local" });
  expect(retrained.notices.join()).toMatch(/1 is subtracted.*torch norms/);
});

test("a norm that was edited in the rank files wins over the kept one, and its copies must agree", async () => {
  const source = fixture("hf/gemma3_text");
  const { path } = await written(source, { tp: 2 });
  const edit = (rank: number) =>
    editRanks(path, [rank], (tensors) => {
      tensors["transformer.ln_f.weight"] = rawOf([32], Array(32).fill(1.25));
    });
  edit(1);
  await refused("replicas-differ", path);
  edit(0);
  const back = await converted(path, { to: "hf" });
  expect(back.notices.join()).toContain("subtracted from 1 tensor that");
  expect(weightsOf(back.path)).toEqual({ ...weightsOf(source), [NORM]: rawOf([32], Array(32).fill(0.25)) });
});

test.each([
  ["not added", (value: number) => value - 1],
  ["off by more than rounding", (value: number) => value + 1e-5],
])("verify fails where the 1 is %s", async (_, change) => {
  const source = fixture("hf/gemma3_text");
  const { path } = await written(source);
  const name = "transformer.ln_f.weight";
  editRanks(path, [0], (tensors) => {
    tensors[name] = remade(tensors[name], (old, i) => change(old[i]));
  });
  const { weights } = await verify(source, path, { run: false });
  expect(weights?.differences.map(({ tensor }) => tensor)).toEqual(["final_norm.weight"]);
});

test.each([
  ["llama", "llama_dist_tp2_pp2", "hf"],
  ["llama", "llama_dist_tp2_pp2", "trtllm"],
  ["gpt2", "gpt2_torch_tp2_pp2_tied", "onnx"],
] as const)("a zero-centred %s from %s is written --to %s", async (family, name, to) => {
  const set = { layernorm_zero_centered_gamma: true };
  const { ok, source, notices } = await converted(fixture(`megatron/${name}`), { to, set, verify: true });
  expect([ok, source.family, notices.join()]).toEqual([true, family, expect.stringContaining("1 is added")]);
});

test("a LayerNorm's weight gets the 1, and its bias does not", async () => {
  const source = fixture("megatron/gpt2_torch_tp2_pp2_tied");
  const plain = await converted(source, { to: "hf" });
  const shifted = await converted(source, { to: "hf", set: { apply_layernorm_1p: true } });
  const [before, after] = [plain, shifted].map(({ path }) => weightsOf(path));
  expect(floatsOf(after["transformer.ln_f.weight"].data)).toEqual(
    floatsOf(before["transformer.ln_f.weight"].data).map((value) => Math.fround(value + 1)),
  );
  expect(after["transformer.ln_f.bias"]).toEqual(before["transformer.ln_f.bias"]);
  expect(readJson(shifted.path, "config.json")).toEqual(readJson(plain.path, "config.json"));
});
