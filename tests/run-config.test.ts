// Megatron-Bridge's run_config.yaml: what is written, and what is read where a checkpoint has no args.
import { existsSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { parse, stringify } from "yaml";
import { inspect } from "../src/index.js";
import { specDifferences } from "../src/model/fields.js";
import { fixture } from "./support/files.js";
import { variantOf } from "./support/hf.js";
import { commonFile, editTorch } from "./support/megatron.js";
import { converted, refused } from "./support/run.js";

const fileOf = (root: string) => join(root, "release", "run_config.yaml");
const modelOf = (root: string) => parse(readFileSync(fileOf(root), "utf8")).model;
const named = (_target_: string) => ({ _call_: false, _target_ });

/** Our output with nothing but its run_config.yaml to describe it. */
async function bridgeCheckpoint(family: string, changes: object = {}) {
  const { path } = await converted(fixture(`hf/${family}`), { to: "megatron" });
  await editTorch(commonFile(path), ({ state }) => state.delete("args"));
  rmSync(join(path, "hf"), { recursive: true });
  writeFileSync(fileOf(path), stringify({ model: { ...modelOf(path), ...changes } }));
  return path;
}

describe("writing", () => {
  test.each(["gpt2", "mistral", "qwen2_moe", "deepseek_v3_mtp", "glm4_moe", "gpt_oss", "gemma3_text"])(
    "it alone describes %s",
    async (name) => {
      const [source, read] = [
        await inspect(fixture(`hf/${name}`)),
        await inspect(await bridgeCheckpoint(name)),
      ];
      expect(read.family).toBe(source.family);
      expect(specDifferences(source.model, read.model)).toEqual([]);
    },
  );

  test("latent attention gets its provider and a spec for each layer", async () => {
    const { path } = await converted(fixture("hf/deepseek_v3"), { to: "megatron", tp: 2, dtype: "bf16" });
    expect(modelOf(path)).toMatchObject({
      _target_: "megatron.bridge.models.mla_provider.MLAModelProvider",
      transformer_layer_spec: { _partial_: true, use_transformer_engine: true },
      params_dtype: named("torch.bfloat16"),
      moe_layer_freq: [0, 1, 1, 1],
      mscale: 0.9,
      mscale_all_dim: 0.7,
      vocab_size: 101,
      should_pad_vocab: true,
    });
  });

  test("a small number is one to PyYAML too, and our own keys stay out", async () => {
    const { path } = await converted(variantOf("deepseek_v3", { rms_norm_eps: 1e-7 }), { to: "megatron" });
    const text = readFileSync(fileOf(path), "utf8");
    expect(text).toContain("layernorm_epsilon: 1.0e-7\n");
    expect(text).not.toContain("shardsmith");
  });

  test.each([
    ["phi3", "longrope"],
    ["olmoe", "as many KV heads as heads"],
  ])("there is none for this %s", async (name, reason) => {
    const { path, said } = await converted(fixture(`hf/${name}`), { to: "megatron" });
    expect(existsSync(fileOf(path))).toBe(false);
    expect(said).toMatch(new RegExp(`No run_config.yaml is written.*${reason}`));
  });
});

describe("reading", () => {
  test("Gemma's provider counts a window with the query, and has two bases", async () => {
    const changes = { window_size: 7, rotary_base: [10, 1000], interleaved_attn_pattern: [1, 2] };
    expect((await inspect(await bridgeCheckpoint("gemma3_text", changes))).model).toMatchObject({
      window: 7,
      windowed: [true, false, false, true],
      rope_local_base: 10,
      rope_base: 1000,
      rope_scaling: "linear",
      embedding_scale: Math.sqrt(32),
    });
  });

  test("OLMoE's layer spec puts the norms across all heads", async () => {
    const model = {
      ...modelOf(await bridgeCheckpoint("qwen3_moe")),
      transformer_layer_spec: named("megatron.bridge.models.olmoe.olmoe_provider.olmoe_layer_spec"),
      kv_channels: 4,
      moe_ffn_hidden_size: 12,
    };
    const { path } = await converted(fixture("hf/olmoe"), { to: "megatron" });
    await editTorch(commonFile(path), ({ state }) => state.delete("args"));
    writeFileSync(fileOf(path), stringify({ model }));
    expect(await inspect(path)).toMatchObject({ family: "olmoe", model: { qk_norm_across_heads: true } });
  });

  test("an early release's provider for Llama 3.1 scales RoPE", async () => {
    const _target_ = "megatron.bridge.models.llama.llama_provider.Llama32ModelProvider1B";
    const { model } = await inspect(await bridgeCheckpoint("llama", { _target_, scale_factor: 32 }));
    expect(model).toMatchObject({ rope_scaling: "llama3", rope_factor: 32, rope_original_context: 8192 });
  });

  test.each([
    ["GemmaModelProvider", { _target_: "megatron.bridge.models.gemma.gemma_provider.GemmaModelProvider" }],
    [
      "ModuleSpec",
      { transformer_layer_spec: { _target_: "megatron.core.transformer.spec_utils.ModuleSpec" } },
    ],
    ["gemma3_layer_spec", { transformer_layer_spec: named("gemma3_provider.gemma3_layer_spec") }],
    ["HybridModelBuilder", { _builder_: "megatron.training.models.hybrid.HybridModelBuilder" }],
  ])("%s is not taken for plain GPT", async (name, changes) => {
    expect(await refused("bad-config", await bridgeCheckpoint("llama", changes))).toContain(name);
  });

  test("a GLU that was cut before its bias is refused", async () => {
    const path = await bridgeCheckpoint("gpt_oss", { bias_activation_fusion: true, moe_grouped_gemm: false });
    expect(await refused("bad-config", path)).toContain("activation_func_clamp_value");
  });
});
