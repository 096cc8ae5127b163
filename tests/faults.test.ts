// Planted faults must fail at the right layer.
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { describe, expect, test } from "vitest";
import { verify } from "../src/index.js";
import { fixture, fresh } from "./support/files.js";
import { bitsOf, rawOf, type Tensors, variantOf } from "./support/hf.js";
import { editArgs, editTorch, loadTorch, rankFile } from "./support/megatron.js";
import { converted, packageCopy, statusAndJson } from "./support/run.js";
import { remade, swap } from "./support/verify.js";

const weight = (layer: number, name: string) => `model.layers.${layer}.${name}.weight`;
const expert = (layer: number, e: number, part: string) =>
  weight(layer, `block_sparse_moe.experts.${e}.${part}`);
const edited = (edit: (tensors: Tensors) => void) => async (family: string) => variantOf(family, {}, edit);
const configured = (config: object) => async (family: string) => variantOf(family, config);
const swapped = (a: string, b: string) => edited((t) => swap(t, a, b));
const changed = (name: string, value: (old: number[], index: number) => number) =>
  edited((t) => {
    t[name] = remade(t[name], value);
  });
const oneElement = (name: string, value: (old: number) => number) =>
  changed(name, (old, i) => (i === 17 ? value(old[i]) : old[i]));
const transposed = (name: string, rows: number, cols: number) =>
  changed(name, (old, i) => old[(i % rows) * cols + Math.floor(i / rows)]);

/** Rank files in which two ranks have exchanged the tensors whose names match. */
const exchanged = (layout: object, ranks: [string, string], names: RegExp) => async (family: string) => {
  const { path } = await converted(fixture(`hf/${family}`), { to: "megatron-torch", ...layout });
  const files = ranks.map((rank) => rankFile(path, rank));
  const others = (await Promise.all(files.map(loadTorch))).reverse();
  for (const [i, file] of files.entries()) {
    await editTorch(file, ({ model }) => {
      for (const name of Object.keys(model).filter((key) => names.test(key)))
        model[name] = others[i].model[name];
    });
  }
  return path;
};

const withArgs = (changes: object) => async (family: string) => {
  const { path } = await converted(fixture(`hf/${family}`), { to: "megatron" });
  await editArgs(path, changes);
  return path;
};

const LLAMA3 = {
  rope_type: "llama3",
  rope_theta: 500000,
  factor: 8,
  low_freq_factor: 1,
  high_freq_factor: 4,
  original_max_position_embeddings: 8192,
};

test.each([
  [
    "gate and up swapped",
    "llama",
    swapped(weight(2, "mlp.gate_proj"), weight(2, "mlp.up_proj")),
    { layer: 2, op: "mlp", cause: "halves swapped" },
  ],
  [
    "an expert's gate and up swapped",
    "mixtral",
    swapped(expert(1, 3, "w1"), expert(1, 3, "w3")),
    { layer: 1, op: "experts", cause: "halves swapped" },
  ],
  [
    "K and V swapped",
    "qwen3",
    swapped(weight(1, "self_attn.k_proj"), weight(1, "self_attn.v_proj")),
    { layer: 1, op: "attention.k", cause: "halves swapped" },
  ],
  [
    "two experts swapped",
    "mixtral",
    edited((t) => ["w1", "w2", "w3"].map((w) => swap(t, expert(3, 0, w), expert(3, 2, w)))),
    { layer: 3, tensor: "layers.3.experts.0.gate.weight", cause: "experts permuted" },
  ],
  [
    "the router's rows rotated",
    "qwen3_moe",
    changed(weight(2, "mlp.gate"), (old, i) => old[(i + 32) % 128]),
    { layer: 2, op: "router", cause: "experts permuted" },
  ],
  [
    "two layers' tensors swapped",
    "llama",
    swapped(weight(1, "mlp.down_proj"), weight(3, "mlp.down_proj")),
    { layer: 1, cause: "layers permuted" },
  ],
  [
    "two norms swapped",
    "qwen2",
    swapped(weight(3, "input_layernorm"), weight(3, "post_attention_layernorm")),
    { layer: 3, op: "attention_norm", cause: "tensors swapped" },
  ],
  [
    "a square matrix transposed",
    "gpt2",
    transposed("transformer.h.2.attn.c_proj.weight", 32, 32),
    { layer: 2, op: "attention.out", cause: "transposed" },
  ],
  [
    "the bytes of a transpose under the old shape",
    "llama",
    transposed(weight(1, "mlp.up_proj"), 40, 32),
    { layer: 1, cause: "transposed" },
  ],
  [
    "Q in RoPE's other pairing",
    "llama",
    changed(weight(0, "self_attn.q_proj"), (old, i) => old[i + 32 * [0, 2, -1, 1, -2, 0][(i >> 5) % 6]]),
    { layer: 0, op: "attention.q", cause: "rows permuted" },
  ],
  [
    "one element changed",
    "mistral",
    oneElement(weight(3, "self_attn.o_proj"), (x) => x + 0.5),
    { layer: 3, tensor: "layers.3.attention.out.weight", cause: null },
  ],
  [
    "one element changed in its last bit",
    "llama",
    oneElement(weight(2, "mlp.up_proj"), (x) => x * (1 + 2 ** -23)),
    { layer: 2, check: "weights", op: null },
  ],
  [
    "one element of a bias changed",
    "qwen2",
    oneElement("model.layers.1.self_attn.q_proj.bias", (x) => x + 0.01),
    { layer: 1, tensor: "layers.1.attention.q.bias" },
  ],
  [
    "a NaN",
    "qwen3_moe",
    oneElement(weight(1, "mlp.experts.2.down_proj"), () => Number.NaN),
    { layer: 1, cause: "not finite" },
  ],
  [
    "an infinity in the router",
    "mixtral",
    oneElement(weight(2, "block_sparse_moe.gate"), () => Infinity),
    { layer: 2, cause: "not finite" },
  ],
  [
    "a changed embedding",
    "llama",
    oneElement("model.embed_tokens.weight", (x) => x + 1),
    { layer: null, tensor: "embedding.weight" },
  ],
  [
    "a changed head",
    "llama",
    oneElement("lm_head.weight", (x) => x + 1),
    { layer: null, tensor: "head.weight", op: "head" },
  ],
  [
    "two TP ranks' shares of a layer swapped",
    "llama",
    exchanged({ tp: 2 }, ["00", "01"], /layers\.2\.self_attention\.linear_proj/),
    { layer: 2, op: "attention.out", cause: "halves swapped" },
  ],
  [
    "two of four TP ranks swapped",
    "llama",
    exchanged({ tp: 4 }, ["01", "03"], /layers\.[13]\.mlp.linear_fc2/),
    { layer: 1, op: "mlp", cause: "blocks permuted" },
  ],
  [
    "two TP ranks swapped whole",
    "qwen3",
    exchanged({ tp: 2 }, ["00", "01"], /./),
    { layer: null, tensor: "embedding.weight", op: "embedding" },
  ],
  [
    "two EP ranks swapped",
    "mixtral",
    exchanged({ ep: 2 }, ["00_000", "00_001"], /./),
    { layer: 0, op: "experts", cause: "experts permuted" },
  ],
  [
    "two pipeline stages swapped",
    "llama",
    exchanged({ pp: 4 }, ["00_001", "00_002"], /./),
    { layer: 1, cause: "layers permuted" },
  ],
  [
    "a changed epsilon",
    "llama",
    configured({ rms_norm_eps: 1e-3 }),
    { layer: 0, field: "norm_epsilon", op: "attention_norm" },
  ],
  [
    "an epsilon that the logits hide",
    "llama",
    configured({ rms_norm_eps: 1.01e-5 }),
    { layer: 0, field: "norm_epsilon", op: null },
  ],
  [
    "a changed epsilon in args, beside a right hf/",
    "qwen2",
    withArgs({ layernorm_epsilon: 0.01 }),
    { layer: 0, field: "norm_epsilon", op: "attention_norm" },
  ],
  [
    "a changed RoPE base",
    "llama",
    configured({ rope_parameters: { rope_type: "default", rope_theta: 10000 } }),
    { layer: 0, field: "rope_base", op: "attention.softmax" },
  ],
  [
    "RoPE scaling that short inputs hide",
    "llama",
    configured({ rope_parameters: LLAMA3 }),
    { layer: 0, field: "rope_scaling" },
  ],
  [
    "a changed routing order",
    "qwen3_moe",
    configured({ norm_topk_prob: false }),
    { layer: 0, field: "renormalize", op: "experts" },
  ],
  [
    "a changed routing order in args",
    "mixtral",
    withArgs({ moe_router_pre_softmax: true }),
    { layer: 0, field: "renormalize", op: "experts" },
  ],
  [
    "a changed top-k",
    "mixtral",
    configured({ num_experts_per_tok: 3 }),
    { layer: 0, field: "top_k", op: "experts" },
  ],
  [
    "a changed window",
    "mistral",
    configured({ sliding_window: 6 }),
    { layer: 0, field: "window", op: "attention.softmax" },
  ],
  [
    "a window in the last layers",
    "qwen2",
    configured({ use_sliding_window: true, sliding_window: 4, max_window_layers: 2, layer_types: undefined }),
    { layer: 2, field: "windowed", op: "attention.softmax" },
  ],
  [
    "other heads in the same matrices",
    "gpt2",
    configured({ n_head: 8 }),
    { layer: 0, field: "heads", op: "attention.softmax" },
  ],
  ["the other GELU", "gpt2", configured({ activation_function: "gelu" }), { layer: 0, field: "activation" }],
  [
    "a tie undone",
    "qwen2",
    async (family) =>
      variantOf(family, { tie_word_embeddings: false }, (t) =>
        Object.assign(t, { "lm_head.weight": t["model.embed_tokens.weight"] }),
      ),
    { layer: null, field: "tied" },
  ],
])("%s", async (_name, family, plant, expected) => {
  expect(await statusAndJson("verify", fixture(`hf/${family}`), await plant(family))).toMatchObject([
    1,
    { ok: false, firstDivergence: expected },
  ]);
});

test("a fault is not blamed on the layers after it", async () => {
  const broken = await swapped(weight(1, "mlp.gate_proj"), weight(1, "mlp.up_proj"))("llama");
  const { execution } = await verify(fixture("hf/llama"), broken);
  expect(execution?.steps.filter(({ ok }) => !ok)).toMatchObject([{ layer: 1, op: "mlp" }]);
  expect(execution?.layers.map(({ endToEnd }) => endToEnd.nmse > 1e-3)).toEqual([false, true, true, true]);
});

test("a fault in an expert that no token reaches fails all the same", async () => {
  const { experts } = await verify(fixture("hf/mixtral"), fixture("hf/mixtral_fused"), { tokens: 1 });
  const idle = experts?.layers[2].unreached[0] as number;
  const result = await verify(
    fixture("hf/mixtral"),
    await oneElement(expert(2, idle, "w2"), (x) => x + 1)("mixtral"),
    { tokens: 1 },
  );
  expect([result.ok, result.execution?.ok, result.firstDivergence?.tensor]).toEqual([
    false,
    true,
    `layers.2.experts.${idle}.down.weight`,
  ]);
});

test("a NaN fails even when both sides have it", async () => {
  const model = await oneElement(weight(2, "mlp.up_proj"), () => Number.NaN)("llama");
  expect(await verify(model, model, { run: false })).toMatchObject({
    ok: false,
    firstDivergence: { layer: 2, cause: "not finite" },
  });
});

test("a bias that was lost is a difference", async () => {
  const biased = variantOf("llama", { mlp_bias: true }, (t) => {
    for (const [name, { shape }] of Object.entries(t).filter(([key]) => key.includes(".mlp."))) {
      t[name.replace("weight", "bias")] = rawOf([shape[0]], Array(shape[0]).fill(0.1));
    }
  });
  expect((await verify(biased, fixture("hf/llama"))).firstDivergence).toMatchObject({
    layer: 0,
    field: "mlp_bias",
    op: "mlp",
    cause: "missing",
  });
});

describe("a wrong Megatron mapping round-trips cleanly, and is caught", () => {
  /** The command of a copy of the package, with one change to its mapping. */
  function tampered(right: string, wrong: string) {
    const { root, run } = packageCopy();
    const path = join(root, "mappings/formats/megatron.yaml");
    expect(readFileSync(path, "utf8")).toContain(right);
    writeFileSync(path, readFileSync(path, "utf8").replace(right, wrong));
    return run;
  }

  test.each([
    ["llama", "mlp", "[mlp.gate, mlp.up]", "[mlp.up, mlp.gate]"],
    ["llama", "mlp", "over: tp, each_part: true", "over: tp"],
    ["qwen3", "attention.q", "    groups: kv_heads\n", ""],
    ["mixtral", "experts", "[experts.gate, experts.up]", "[experts.up, experts.gate]"],
  ])("%s, %s: %j as %j", (family, op, right, wrong) => {
    const [run, source, shards, back] = [tampered(right, wrong), fixture(`hf/${family}`), fresh(), fresh()];
    const flags = ["--to", "megatron-torch", "--tp", "2"];
    expect([
      run("convert", source, shards, ...flags).status,
      run("convert", shards, back, "--to", "hf").status,
    ]).toEqual([0, 0]);
    expect(bitsOf(back)).toEqual(bitsOf(source));

    const found = run("verify", source, shards);
    expect([found.status, JSON.parse(found.stdout)]).toMatchObject([
      1,
      { weights: { ok: true }, firstDivergence: { layer: 0, op } },
    ]);

    const gated = run("convert", source, back, ...flags, "--verify", "--overwrite");
    expect([gated.status, JSON.parse(gated.stdout)]).toMatchObject([
      1,
      { ok: false, firstDivergence: { layer: 0, op } },
    ]);
    expect([readdirSync(dirname(back)), bitsOf(back)]).toEqual([["out"], bitsOf(source)]);
  });
});
