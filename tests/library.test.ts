import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import * as library from "../src/index.js";
import { fixture, fresh, scratch } from "./support/files.js";
import { bitsOf, variantOf } from "./support/hf.js";
import { loadTorch } from "./support/megatron.js";
import { converted, refused } from "./support/run.js";

async function collect<T>(items: AsyncIterable<T>) {
  const all: T[] = [];
  for await (const item of items) all.push(item);
  return all;
}

test("exports little", () => {
  expect(Object.keys(library).sort()).toEqual([
    "ShardsmithError",
    "convert",
    "families",
    "generate",
    "inspect",
    "tensors",
    "verify",
  ]);
});

describe("the tensor iterator", () => {
  test("yields what convert writes for each rank and chunk", async () => {
    const options = { to: "megatron-torch", tp: 2, pp: 2, vpp: 2, ep: 2, dtype: "bf16" } as const;
    const { path } = await converted(fixture("hf/mixtral"), options);
    const tensors = await collect(library.tensors(fixture("hf/mixtral"), options));
    expect(tensors.length).toBe((await library.inspect(path, { tensors: true })).tensors?.length);
    for (const tensor of tensors) {
      const written = (await loadTorch(join(path, tensor.file))).tensorsOf(`model${tensor.chunk}`)[
        tensor.name
      ];
      expect(tensor).toMatchObject({ dtype: "bf16", shape: written.shape, bytes: written.data.length });
      expect(written.data.equals(await tensor.read())).toBe(true);
    }
  });

  test.each([
    ["qwen3_moe", "megatron"],
    ["gpt2", "hf"],
  ] as const)("streams %s as %s in pieces that make up each tensor", async (family, to) => {
    for await (const tensor of library.tensors(fixture(`hf/${family}`), { to })) {
      expect(Buffer.concat(await collect(tensor.stream())).equals(await tensor.read()), tensor.name).toBe(
        true,
      );
    }
  });

  test("throws coded errors, and stops when aborted", async () => {
    await expect(collect(library.tensors(fresh(), { to: "hf" }))).rejects.toMatchObject({
      code: "not-found",
    });
    const stop = new AbortController();
    const [tensor] = await collect(library.tensors(fixture("hf/llama"), { to: "hf", signal: stop.signal }));
    stop.abort();
    await expect(tensor.read()).rejects.toMatchObject({ code: "aborted" });
  });
});

test("progress runs from nothing to everything", async () => {
  const seen: library.Progress[] = [];
  const { source } = await converted(fixture("hf/llama"), {
    to: "hf",
    onProgress: (progress) => seen.push(progress),
  });
  expect([seen[0].bytesDone, seen.at(-1)]).toEqual([
    0,
    { phase: "convert", bytesDone: source.bytes, bytesTotal: source.bytes },
  ]);
});

test("every bad option is named at once", async () => {
  const message = await refused("bad-option", fixture("hf/llama"), {
    tp: 0,
    dtype: "fp8",
    dryrun: true,
    maxShardSize: "big",
  } as never);
  for (const word of [
    "--tp must",
    "--dtype must",
    "Did you mean dryRun?",
    "--max-shard-size must",
    "--to is required",
  ]) {
    expect(message).toContain(word);
  }
});

describe("a mapping of one's own", () => {
  function mappingFile(...lines: string[]) {
    const path = join(scratch(), "own.yaml");
    writeFileSync(
      path,
      ["extends: llama", "model_type: own", "architecture: OwnForCausalLM", ...lines].join("\n"),
    );
    return path;
  }

  test("adds a family", async () => {
    const mapping = mappingFile("tensors:", "  model.last_norm: final_norm");
    const source = variantOf("llama", { model_type: "own" }, (tensors) => {
      tensors["model.last_norm.weight"] = tensors["model.norm.weight"];
      delete tensors["model.norm.weight"];
    });
    const { path } = await converted(source, { to: "megatron-torch", tp: 2, mapping });
    expect(bitsOf((await converted(path, { to: "hf", mapping })).path)).toEqual(bitsOf(source));
    expect((await library.families({ mapping }))[0].name).toBe("own");
  });

  test.each([
    [
      ["tensors:", "  model.last_norm: final_nrom"],
      /own\.yaml:5:3: final_nrom is not a role\. Did you mean final_norm\?/,
    ],
    [["config:", "  read:", "    heads: run(1)"], /own\.yaml:6:5: unknown function run/],
    [["config:", "  read:", "    heads: a b"], /own\.yaml:6:5: expected one expression/],
    [["tensor: {}"], /own\.yaml:4:1: .*tensor/],
    [["tensors: [unclosed"], /own\.yaml:4:\d+: /],
    [["tensors:", "  one.name: mlp_norm"], /two tensors one name[\s\S]*one\.name\.weight/],
  ])("with %j is refused", async (lines, message) => {
    const options = { to: "hf", family: "own", mapping: mappingFile(...lines) } as const;
    expect(await refused("bad-mapping", fixture("megatron/llama_dist_tp2_pp2"), options)).toMatch(message);
  });
});
