// Checkpoints that Megatron 0.12, 0.15 and 0.20 wrote, and other ways in which a checkpoint describes itself.
import { existsSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { stringify } from "yaml";
import { dictOf, Global, Instance, plainObject } from "../src/containers/pickle/values.js";
import { inspect } from "../src/index.js";
import { fixture, readJson, scratch } from "./support/files.js";
import { bitsOf } from "./support/hf.js";
import { commonFile, editArgs, editTorch, rankFile, saveTorch } from "./support/megatron.js";
import { converted, refused } from "./support/run.js";

const CASES = readdirSync(fixture("megatron")).map((name) => ({
  name,
  ...readJson(fixture(`megatron/${name}/case.json`)),
}));
const hfOf = async (name: string, options = {}) =>
  (await converted(fixture(`megatron/${name}`), { to: "hf", ...options })).path;

test.each(CASES)("$name is read with no other input", async (known) => {
  const { path, source, said } = await converted(fixture(`megatron/${known.name}`), { to: "hf" });
  expect(source).toMatchObject({
    family: known.family,
    layout: { tp: known.tp, pp: known.pp, ep: known.ep, vpp: known.vpp ?? 1 },
  });
  expect(said).toContain(`of the family ${known.family}`);
  expect(said).toContain("no tokenizer");
  expect(readJson(path, "config.json").vocab_size).toBe(known.architecture.vocab_size);
});

// The script that made the cases seeds each tensor by its key, so no layout, version or naming changes the model.
test.each([
  ["gpt2_dist_te_tp2_pp2_tied", "gpt2_torch_tp2_pp2_tied"],
  ["llama_dist_tp2_pp2", "llama_torch_optimizer_bf16"],
  ["mixtral_dist_tp2_ep2", "mixtral_torch_te_grouped_tp2_ep2_etp1"],
  ["mixtral_dist_tp2_ep2", "mixtral_torch_groupedmlp_tp2_bf16_core015"],
])("%s and %s hold the same weights", async (first, second) => {
  expect(bitsOf(await hfOf(second, { dtype: "fp32" }))).toEqual(bitsOf(await hfOf(first)));
});

test.each(["llama_torch_optimizer_bf16", "qwen3_dist_tp2_optimizer_bf16"])(
  "%s reports what it leaves out",
  async (name) => {
    const { leftOut } = await converted(fixture(`megatron/${name}`), { to: "hf" });
    expect(new Set(leftOut.map(({ kind }) => kind))).toEqual(
      new Set(["optimizer state", "RNG state", "extra state"]),
    );
  },
);

test("a pickle that names unknown classes, or os.system, is inert data", async () => {
  const { path } = await converted(fixture("hf/llama"), { to: "megatron" });
  const witness = join(scratch(), "ran");
  await editArgs(path, {
    tracker: plainObject("not.installed", "Tracker", dictOf({ steps: [1, 2] })),
    hook: new Instance(new Global("os", "system"), [`touch ${witness}`]),
  });
  expect(bitsOf((await converted(path, { to: "hf" })).path)).toEqual(bitsOf(fixture("hf/llama")));
  expect(existsSync(witness)).toBe(false);
});

describe("without args", () => {
  test("torch_dist takes the architecture from hf/, and is refused without that", async () => {
    const { path } = await converted(fixture("hf/qwen3_moe"), { to: "megatron", tp: 2 });
    rmSync(commonFile(path));
    rmSync(join(path, "release/run_config.yaml"));
    const back = await converted(path, { to: "hf" });
    expect(back.said).toContain("stores no args");
    expect(bitsOf(back.path)).toEqual(bitsOf(fixture("hf/qwen3_moe")));
    rmSync(join(path, "hf"), { recursive: true });
    expect(await refused("bad-config", path)).toContain("--assets");
  });

  test.each([{ pp: 2 }, { ep: 2 }])(
    "rank files with no _extra_state either show their layout %j",
    async (layout) => {
      const { path } = await converted(fixture("hf/mixtral"), { to: "megatron-torch", ...layout });
      for (const rank of ["00_000", "00_001"])
        await editTorch(rankFile(path, rank), ({ state }) => state.delete("args"));
      const back = await converted(path, { to: "hf" });
      expect(back.source.layout).toMatchObject(layout);
      expect(bitsOf(back.path)).toEqual(bitsOf(fixture("hf/mixtral")));
    },
  );
});

describe("Megatron-Bridge", () => {
  /** The fields as Bridge names them, for the Qwen3-MoE fixture. */
  async function bridgeCheckpoint(shape: (core: object, model: object) => object) {
    const source = fixture("hf/qwen3_moe");
    const { path } = await converted(source, { to: "megatron", ep: 2 });
    const config = readJson(source, "config.json");
    const core = {
      num_layers: config.num_hidden_layers,
      hidden_size: config.hidden_size,
      ffn_hidden_size: config.intermediate_size,
      num_attention_heads: config.num_attention_heads,
      num_query_groups: config.num_key_value_heads,
      kv_channels: config.head_dim,
      normalization: "RMSNorm",
      layernorm_epsilon: config.rms_norm_eps,
      gated_linear_unit: true,
      add_bias_linear: false,
      qk_layernorm: true,
      num_moe_experts: config.num_local_experts,
      moe_ffn_hidden_size: config.moe_intermediate_size,
      moe_router_topk: config.num_experts_per_tok,
      moe_router_pre_softmax: false,
      expert_model_parallel_size: 2,
    };
    const model = {
      vocab_size: config.vocab_size,
      seq_length: 8,
      share_embeddings_and_output_weights: false,
      position_embedding_type: "rope",
      rotary_base: config.rope_parameters.rope_theta,
      rope_scaling: false,
    };
    saveTorch(commonFile(path), () => dictOf({ checkpoint_version: 3, iteration: 0 }));
    writeFileSync(join(path, "release/run_config.yaml"), stringify({ model: shape(core, model) }));
    return { source, path };
  }

  const provider = (activation: string) => (core: object, model: object) => ({
    _target_: "megatron.bridge.models.gpt_provider.GPTModelProvider",
    activation_func: { _call_: false, _target_: activation },
    ...core,
    ...model,
  });
  const builder = (core: object, model: object) => ({
    _builder_: "megatron.training.models.gpt.GPTModelBuilder",
    transformer: { ...core, activation_func: "silu" },
    ...model,
  });

  test.each([
    ["a provider", provider("torch.nn.functional.silu")],
    ["a builder", builder],
  ])("run_config.yaml of %s gives the architecture", async (_, shape) => {
    const { source, path } = await bridgeCheckpoint(shape);
    const expected = (await inspect(source)).model;
    expect(await inspect(path)).toMatchObject({
      family: "qwen3_moe",
      model: expected,
      layout: { ep: 2 },
      notices: [],
    });
    rmSync(join(path, "hf"), { recursive: true });
    expect((await inspect(path)).model).toEqual({ ...expected, context: 8 });
    expect(bitsOf((await converted(path, { to: "hf" })).path)).toEqual(bitsOf(source));
  });

  test("its tokenizer map names the file and its type", async () => {
    const { path } = await bridgeCheckpoint(builder);
    const tokenizer = {
      tokenizer_type: "GPT2BPETokenizer",
      vocab_file: "/data/v.json",
      merge_file: "/data/m.txt",
    };
    writeFileSync(join(path, "release/run_config.yaml"), stringify({ tokenizer }), { flag: "a" });
    writeFileSync(join(path, "v.json"), JSON.stringify({ a: 0, aa: 1 }));
    writeFileSync(join(path, "m.txt"), "a a");
    expect((await converted(path, { to: "hf" })).said).toContain("is built from vocab.json and merges.txt");
  });

  test("an activation that no spec has is refused", async () => {
    const { path } = await bridgeCheckpoint(provider("megatron.core.activations.squared_relu"));
    expect(await refused("bad-config", path)).toContain("squared_relu");
  });

  test("its train state chooses the iteration", async () => {
    const { path } = await bridgeCheckpoint(builder);
    const data = Buffer.from(BigInt64Array.of(70n).buffer);
    saveTorch(join(path, "latest_train_state.pt"), (tensor) =>
      dictOf({ step: tensor({ name: "step", dtype: "int64", shape: [], data }) }),
    );
    expect(await refused("not-found", path)).toContain("iter_0000070");
  });
});
