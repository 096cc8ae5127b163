// Writing TensorRT-LLM's rank files, running them as stored, and the way back.
import { describe, expect, test } from "vitest";
import { type ConvertOptions, generate, tensors, verify } from "../src/index.js";
import { digest, fixture, readJson } from "./support/files.js";
import { bitsOf, countingModel, rowsOf } from "./support/hf.js";
import { converted } from "./support/run.js";
import { type Options, rankOf, wayBack, written } from "./support/trtllm.js";
import { FAMILIES, logitsOf } from "./support/verify.js";

const LAYER = "transformer.layers.0";

const LAYOUTS: [string, Options][] = [
  ...FAMILIES.flatMap((family): [string, Options][] => [
    [family, {}],
    [family, { tp: 2, pp: 3, parallelEmbedding: true }],
    [family, { tp: 4, pp: 2 }],
  ]),
  ...["mixtral", "qwen3_moe"].flatMap((family): [string, Options][] => [
    [family, { tp: 2, ep: 2 }],
    [family, { tp: 4, pp: 2, ep: 2 }],
    [family, { tp: 8, ep: 4 }],
  ]),
];

test.each(LAYOUTS)(
  "%s at %j gives transformers' logits as stored, and comes back exact",
  async (family, layout) => {
    const source = fixture(`hf/${family}`);
    const { path } = await written(source, layout);
    // With a tolerance, the run with TensorRT-LLM's own epsilon is the one that is judged.
    const tolerance = family.startsWith("qwen3") ? 1e-3 : 1e-4;
    expect((await verify(path, undefined, { reference: logitsOf(family), tolerance })).ok).toBe(true);
    expect(await wayBack(path)).toEqual(bitsOf(source));
  },
);

test.each(FAMILIES)("--verify passes for %s in 16 bits, and the types come back", async (family) => {
  const dtype = family === "mixtral" || family === "llama" ? "fp16" : "bf16";
  const source = (await converted(fixture(`hf/${family}`), { to: "hf", dtype })).path;
  const { ok, path, verification } = await written(source, { tp: 4, pp: 2, verify: true });
  expect([ok, verification?.weights?.rounded]).toEqual([true, 0]);
  expect(await wayBack(path)).toEqual(bitsOf(source));
});

test("a Megatron source, and rank files of another layout, give the same rank files", async () => {
  const [source, layout] = [fixture("hf/qwen3_moe"), { tp: 4, pp: 2, ep: 2, dtype: "bf16" } as const];
  const half = (await converted(source, { to: "hf", dtype: "bf16" })).path;
  const direct = digest((await written(half, layout)).path);
  for (const via of [
    { to: "megatron-torch", tp: 2, ep: 4 },
    { to: "trtllm", tp: 2, pp: 3, parallelEmbedding: true },
  ] satisfies ConvertOptions[]) {
    expect(digest((await written((await converted(half, via)).path, layout)).path)).toEqual(direct);
  }
});

test("generate gives the source's tokens through the cache, with repeated KV heads", async () => {
  const [source, options] = [fixture("hf/llama"), { prompt: "the shards", maxNewTokens: 8 }];
  const { path } = await written(source, { tp: 4, pp: 2 });
  expect((await generate(path, options)).tokens).toEqual((await generate(source, options)).tokens);
});

describe("what a rank holds", () => {
  test("its Q rows, then a K head and a V head that its neighbour repeats, and the bias follows", async () => {
    const { folder, tensors } = countingModel({ heads: 8, biases: true });
    const { path } = await written(folder, { tp: 4 });
    for (const [rank, kvHead] of [0, 0, 1, 1].entries()) {
      for (const parameter of ["weight", "bias"]) {
        const rows = (part: string, from: number, count: number) =>
          rowsOf(tensors[`model.layers.0.self_attn.${part}_proj.${parameter}`], from, from + count);
        expect(rankOf(path, rank)[`${LAYER}.attention.qkv.${parameter}`].data).toEqual(
          Buffer.concat([rows("q", 12 * rank, 12), rows("k", 6 * kvHead, 6), rows("v", 6 * kvHead, 6)]),
        );
      }
    }
  });

  test("at TP 4 and EP 2, rank 1 has the first half of the last experts, up before gate", async () => {
    const { folder, tensors } = countingModel({ experts: 4 });
    const { path } = await written(folder, { tp: 4, ep: 2 });
    const half = (name: string) =>
      rowsOf(tensors[`model.layers.0.block_sparse_moe.experts.${name}.weight`], 0, 10);
    const { shape, data } = rankOf(path, 1)[`${LAYER}.mlp.fc.weight`];
    expect([shape, data]).toEqual([[2, 20, 12], Buffer.concat(["2.w3", "2.w1", "3.w3", "3.w1"].map(half))]);
    expect(readJson(path, "config.json").mapping).toEqual({
      world_size: 4,
      tp_size: 4,
      pp_size: 1,
      moe_tp_size: 2,
      moe_ep_size: 2,
    });
  });

  test("a tied head is written and padded, even where a share is all padding", async () => {
    const { folder, tensors } = countingModel({ tied: true, vocab: 5 });
    const { path } = await written(folder, { tp: 4, parallelEmbedding: true });
    const shares = [0, 1, 2, 3].map((rank) => rankOf(path, rank)["lm_head.weight"].data);
    expect(Buffer.concat(shares)).toEqual(
      Buffer.concat([tensors["model.embed_tokens.weight"].data, Buffer.alloc(3 * 48)]),
    );
    expect(await wayBack(path)).toEqual(bitsOf(folder));
  });
});

describe("routers", () => {
  const ROUTER = "model.layers.0.block_sparse_moe.gate.weight";

  test("are FP32 in a BF16 model, in the files and in the library", async () => {
    const options = { to: "trtllm", dtype: "bf16" } as const;
    const stored = rankOf((await converted(fixture("hf/mixtral"), options)).path, 0);
    const wide = Object.keys(stored).filter((name) => stored[name].dtype !== "BF16");
    expect(wide).toEqual([0, 1, 2, 3].map((layer) => `transformer.layers.${layer}.mlp.router.weight`));
    for await (const tensor of tensors(fixture("hf/mixtral"), options)) {
      if (tensor.name !== wide[0]) continue;
      expect([tensor.dtype, Buffer.from(await tensor.read())]).toEqual(["fp32", stored[wide[0]].data]);
    }
  });

  test("that were FP32 in the source keep every digit, there and back", async () => {
    const { folder } = countingModel({ experts: 4 }); // BF16 does not hold these numbers.
    const { path } = await written(folder, { dtype: "bf16" });
    const back = await converted(path, { to: "hf" });
    expect(bitsOf(back.path)[ROUTER]).toBe(bitsOf(folder)[ROUTER]);
    expect(await wayBack((await written(back.path)).path)).toEqual(bitsOf(back.path));
  });
});
