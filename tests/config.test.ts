// Every setting that changes behaviour is carried or refused.
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { inspect } from "../src/index.js";
import { copyOf, fixture, readJson } from "./support/files.js";
import { variantOf } from "./support/hf.js";
import { argsOf, editArgs } from "./support/megatron.js";
import { converted, refused } from "./support/run.js";

const LLAMA = readJson(fixture("hf/llama/config.json"));
const LLAMA3 = {
  factor: 32,
  low_freq_factor: 1,
  high_freq_factor: 4,
  original_max_position_embeddings: 8192,
};
const withScaling = (rope_scaling: object | null, more = {}) =>
  variantOf("llama", { rope_parameters: undefined, rope_theta: 500000, rope_scaling, ...more });

/** To Megatron and, from its args alone, back. */
async function throughArgs(source: string) {
  const { path, said } = await converted(source, { to: "megatron" });
  rmSync(join(path, "hf"), { recursive: true });
  const back = (await converted(path, { to: "hf" })).path;
  expect((await inspect(back)).model).toEqual((await inspect(source)).model);
  const flags = readFileSync(join(path, "megatron_flags.txt"), "utf8").trim().split("\n");
  return { args: await argsOf(path), config: readJson(back, "config.json"), flags, said };
}

describe("spellings", () => {
  const linear = { rope_base: 777, rope_scaling: "linear", rope_factor: 4 };
  const v4 = { rope_parameters: undefined, rope_theta: 777 };

  test.each([
    ["rope_parameters", { rope_parameters: { rope_theta: 777, rope_type: "linear", factor: 4 } }],
    ["rope_type", { ...v4, rope_scaling: { rope_type: "linear", factor: 4 } }],
    [
      "type",
      { ...v4, rope_scaling: { type: "linear", factor: 4 }, dtype: undefined, torch_dtype: "float32" },
    ],
  ])("%s is read, and written so that transformers 4 reads it too", async (_, config) => {
    const source = variantOf("llama", config);
    expect((await inspect(source)).model).toMatchObject(linear);
    const written = readJson((await converted(source, { to: "hf", dtype: "bf16" })).path, "config.json");
    expect(written).toMatchObject({
      rope_theta: 777,
      rope_scaling: { rope_type: "linear", factor: 4 },
      torch_dtype: "bfloat16",
    });
    expect(written.dtype ?? "bfloat16").toBe("bfloat16");
  });

  test("everything may be under text_config", async () => {
    const source = copyOf("hf/llama");
    writeFileSync(join(source, "config.json"), JSON.stringify({ model_type: "wrapper", text_config: LLAMA }));
    expect((await inspect(source)).model).toEqual((await inspect(fixture("hf/llama"))).model);
    expect(readJson((await converted(source, { to: "hf" })).path, "config.json")).toMatchObject(LLAMA);
  });

  test("the number of experts is written under the name that transformers 4 reads", async () => {
    const config = readJson((await converted(fixture("hf/qwen3_moe"), { to: "hf" })).path, "config.json");
    expect(config.num_experts).toBe(readJson(fixture("hf/qwen3_moe/config.json")).num_local_experts);
  });

  test("a whole float stays a float, as transformers 5 demands", async () => {
    const { path } = await converted(fixture("hf/mixtral"), { to: "hf" });
    expect(readFileSync(join(path, "config.json"), "utf8")).toContain('"router_jitter_noise": 0.0');
  });

  test("a default that was assumed is reported and written out, and an unknown key is named", async () => {
    const { path, said } = await converted(variantOf("llama", { rope_parameters: undefined, novelty: 3 }), {
      to: "hf",
    });
    expect(said).toMatch(/assumed: rope_theta=10000\./);
    expect(said).toContain("novelty");
    expect(readJson(path, "config.json")).toMatchObject({ rope_theta: 10000, novelty: 3 });
  });
});

describe("settings that travel through args", () => {
  test("Llama 3 scaling by 32, with a warning about Megatron-LM's builder", async () => {
    const { args, config, flags, said } = await throughArgs(withScaling({ rope_type: "llama3", ...LLAMA3 }));
    expect(args).toMatchObject({ use_rope_scaling: true, rope_scaling_factor: 32, rotary_base: 500000 });
    expect(config.rope_scaling).toEqual({ rope_type: "llama3", ...LLAMA3 });
    expect(flags).toEqual(
      expect.arrayContaining(["--use-rope-scaling", "--rope-scaling-factor 32", "--rotary-base 500000"]),
    );
    expect(said).toContain("builder ignores");
  });

  test.each([{}, { attention_factor: 1.25, beta_fast: 16, beta_slow: 2, truncate: false }])(
    "YaRN with %j",
    async (more) => {
      const yarn = { rope_type: "yarn", factor: 4, original_max_position_embeddings: 16, ...more };
      const { path } = await converted(withScaling(yarn), { to: "megatron" });
      const args = await argsOf(path);
      expect(args).toMatchObject({
        position_embedding_type: "yarn",
        rotary_scaling_factor: 4,
        yarn_original_max_position_embeddings: 16,
      });
      expect(1 + 0.1 * args.mscale * Math.log(4)).toBeCloseTo(
        more.attention_factor ?? 1 + 0.1 * Math.log(4),
        10,
      );
      rmSync(join(path, "hf"), { recursive: true });
      const { rope_scaling } = readJson((await converted(path, { to: "hf" })).path, "config.json");
      expect(rope_scaling).toEqual({
        ...yarn,
        ...("attention_factor" in more && { attention_factor: expect.closeTo(1.25, 10) }),
      });
    },
  );

  test("the epsilon, under both of Megatron's names", async () => {
    const { args, config } = await throughArgs(variantOf("llama", { rms_norm_eps: 3e-6 }));
    expect([args.norm_epsilon, args.layernorm_epsilon, config.rms_norm_eps]).toEqual([3e-6, 3e-6, 3e-6]);
  });

  test.each([true, false])("norm_topk_prob %s, as the router's order", async (norm_topk_prob) => {
    const { args, config } = await throughArgs(variantOf("qwen3_moe", { norm_topk_prob }));
    expect([args.moe_router_pre_softmax, config.norm_topk_prob]).toEqual([!norm_topk_prob, norm_topk_prob]);
  });

  test("a window, which Megatron counts without the query, on every layer or some", async () => {
    const all = await throughArgs(fixture("hf/mistral"));
    expect([all.args.window_size, all.config.sliding_window, all.config.model_type]).toEqual([
      [4, 0],
      5,
      "mistral",
    ]);
    const some = await throughArgs(
      variantOf("qwen2", {
        use_sliding_window: true,
        sliding_window: 3,
        max_window_layers: 1,
        layer_types: undefined,
      }),
    );
    expect(some.flags).toEqual(
      expect.arrayContaining(["--window-size 2,0", "--window-attn-skip-freq [0,1,1,1]"]),
    );
  });

  test.each([
    ["gelu_new", true],
    ["gelu", false],
  ])("the form of GELU, %s", async (activation_function, fused) => {
    const { args, config, flags } = await throughArgs(variantOf("gpt2", { activation_function }));
    expect([args.bias_gelu_fusion, flags.includes("--no-bias-gelu-fusion")]).toEqual([fused, !fused]);
    expect(config.activation_function).toBe(activation_function);
  });

  test("the context is max_position_embeddings, not a shorter seq_length", async () => {
    const { architecture } = readJson(fixture("megatron/llama_dist_tp2_pp2/case.json"));
    expect([architecture.seq_length, architecture.max_position_embeddings]).toEqual([16, 32]);
    expect((await inspect(fixture("megatron/llama_dist_tp2_pp2"))).model.context).toBe(32);
  });
});

describe("refusals", () => {
  test.each([
    [{ rope_type: "dynamic", factor: 2 }, /rope_scaling is dynamic/],
    [
      { rope_type: "llama3", ...LLAMA3, high_freq_factor: 8 },
      /rope_high_frequency_factor.* is 8, but would become 4/,
    ],
    [{ rope_type: "proportional", factor: 2 }, /proportional/],
    [{ factor: 2 }, /rope_scaling should be one of/],
  ])("Megatron has no RoPE scaling like %j", async (scaling, message) => {
    expect(await refused("bad-config", withScaling(scaling), { to: "megatron" })).toMatch(message);
  });

  test.each([
    ["llama", { compression_config: { format: "sparse" } }, "compression_config"],
    ["llama", { partial_rotary_factor: 0.5 }, "partial_rotary_factor"],
    ["llama", { sliding_window: 4 }, "--set sliding_window=null"],
    ["llama", { hidden_act: "relu2" }, "relu2"],
    ["llama", { hidden_size: undefined }, "--set hidden_size="],
    ["llama", { num_key_value_heads: 3 }, "does not divide 8 heads"],
    ["llama", { num_hidden_layers: 1e9 }, "up to 4096"],
    ["gpt2", { scale_attn_by_inverse_layer_idx: true }, "scale_attn_by_inverse_layer_idx"],
    ["gpt2", { scale_attn_weights: false }, "scale_attn_weights"],
    ["mixtral", { num_experts_per_tok: 1 }, "top-1"],
  ])("%s with %j", async (family, config, cause) => {
    expect(await refused("bad-config", variantOf(family, config), { to: "megatron" })).toContain(cause);
  });

  test.each([
    { rotary_percent: 0.5 },
    { rotary_interleaved: true },
    { moe_router_score_function: "sigmoid" },
    { moe_mlp_glu_interleave_size: 32 },
    { moe_router_load_balancing_type: ["sinkhorn"] },
  ])("args with %j", async (changes) => {
    const { path } = await converted(fixture("hf/mixtral"), { to: "megatron" });
    await editArgs(path, changes);
    expect(await refused("bad-config", path)).toContain(Object.keys(changes).at(-1));
  });

  test("a model of no family reshards, but does not become the nearest one", async () => {
    const { path } = await converted(fixture("hf/mixtral"), { to: "megatron" });
    await editArgs(path, { moe_router_pre_softmax: true });
    expect(await refused("bad-config", path)).toMatch(/mixtral:\n.*moe_router_pre_softmax/);
    expect((await converted(path, { to: "megatron-torch", ep: 2 })).source.family).toBeNull();
  });

  test("an unknown model_type needs --family, and a named family must fit", async () => {
    const source = variantOf("llama", { model_type: "alpaca" });
    expect(await refused("unsupported", source)).toContain("--family");
    expect(
      readJson((await converted(source, { to: "hf", family: "llama" })).path, "config.json").model_type,
    ).toBe("llama");
    const qwen = fixture("megatron/qwen3_torch_pp2_vpp2");
    expect(await refused("bad-config", qwen, { to: "hf", family: "llama" })).toContain("qk_layernorm");
  });
});

describe("--set", () => {
  test.each(["rope_theta", "rope_parameters.rope_theta"])(
    "%s overrides either spelling, in args and in hf/",
    async (key) => {
      const { path } = await converted(fixture("hf/llama"), {
        to: "megatron",
        set: { [key]: 123, eos_token_id: 7 },
      });
      expect((await argsOf(path)).rotary_base).toBe(123);
      const back = await converted(path, { to: "hf" });
      expect(readJson(back.path, "config.json")).toMatchObject({ rope_theta: 123, eos_token_id: 7 });
      expect(back.notices).toEqual([]);
    },
  );

  test("overrides args under either name, and refuses a misspelt key", async () => {
    const source = fixture("megatron/llama_dist_tp2_pp2");
    expect((await inspect(source, { set: { norm_epsilon: 0.25 } })).model.norm_epsilon).toBe(0.25);
    expect(await refused("bad-option", source, { to: "hf", set: { rotary_bsae: 1 } })).toContain(
      "Did you mean rotary_base?",
    );
  });
});

test("args win over hf/ and over --assets of a larger model, and the conflicts are reported", async () => {
  const { path } = await converted(fixture("hf/llama"), { to: "megatron" });
  await editArgs(path, { rotary_base: 42 });
  const own = await converted(path, { to: "hf" });
  expect(own.said).toMatch(/rope_base is 42, not/);
  expect(readJson(own.path, "config.json")).toMatchObject({
    rope_theta: 42,
    rope_parameters: { rope_theta: 42 },
  });

  const assets = variantOf("llama", { num_hidden_layers: 9, eos_token_id: 55 });
  writeFileSync(join(assets, "model.safetensors.index.json"), '{"weight_map": {"x": "stale.safetensors"}}');
  const given = await converted(path, { to: "hf", assets });
  expect(given.said).toContain("layers is 4, not 9");
  expect(readJson(given.path, "config.json")).toMatchObject({ num_hidden_layers: 4, eos_token_id: 55 });
  expect(given.files.map(({ name }) => name)).not.toContain("model.safetensors.index.json");
});
