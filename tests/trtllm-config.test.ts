// What TensorRT-LLM's config holds, what it deviates in, and what it refuses.
import { readdirSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { verify } from "../src/index.js";
import { assetsOf, digest, fixture, readJson } from "./support/files.js";
import { rawOf, variantOf } from "./support/hf.js";
import { converted, refused } from "./support/run.js";
import { type Options, written } from "./support/trtllm.js";
import { logitsOf } from "./support/verify.js";

describe("the config", () => {
  test.each([
    ["gpt2", { architecture: "GPTForCausalLM", bias: true, position_embedding_type: "learned_absolute" }],
    [
      "llama",
      { architecture: "LlamaForCausalLM", hidden_act: "silu", head_size: 6, rotary_base: 500000, moe: null },
    ],
    ["mixtral", { architecture: "MixtralForCausalLM", hidden_act: "swiglu", moe: { normalization_mode: 1 } }],
    [
      "qwen2",
      { architecture: "Qwen2ForCausalLM", qwen_type: "qwen2", attn_bias: true, tie_word_embeddings: true },
    ],
    ["qwen3", { architecture: "Qwen3ForCausalLM", qwen_type: "qwen3", attn_bias: false, norm_epsilon: 1e-6 }],
    ["qwen3_moe", { qwen_type: "qwen3_moe", moe_intermediate_size: 20, moe: { num_experts: 4, top_k: 2 } }],
  ])("of %s", async (family, expected) => {
    expect(readJson((await written(fixture(`hf/${family}`))).path, "config.json")).toMatchObject(expected);
  });

  const LLAMA3 = {
    factor: 32,
    low_freq_factor: 2,
    high_freq_factor: 8,
    original_max_position_embeddings: 16,
  };
  const YARN = { factor: 4, original_max_position_embeddings: 16, beta_fast: 16 };
  test.each([
    ["qwen3_moe", { norm_topk_prob: false }, { moe: { normalization_mode: 0 } }],
    [
      "llama",
      { rope_scaling: { rope_type: "linear", factor: 2 } },
      { rotary_scaling: { type: "linear", factor: 2 } },
    ],
    [
      "llama",
      { rope_scaling: { rope_type: "llama3", ...LLAMA3 } },
      { rotary_scaling: { type: "llama3", ...LLAMA3 } },
    ],
    [
      "qwen2",
      { rope_scaling: { rope_type: "yarn", ...YARN, attention_factor: 1 + 0.2 * Math.log(4) } },
      { rotary_scaling: { type: "yarn", ...YARN, mscale: 2, mscale_all_dim: 0 } },
    ],
  ])("carries %s with %j", async (family, changes, expected) => {
    const { path, ok } = await written(variantOf(family, changes), { verify: true });
    expect([ok, readJson(path, "config.json")]).toMatchObject([true, expected]);
  });

  test("hf/ has the source's small files byte for byte, and --assets finds them there", async () => {
    const { path } = await written(fixture("hf/llama"));
    const { "model.safetensors": _, ...small } = digest(fixture("hf/llama"));
    expect(assetsOf(path)).toEqual(small);
    const back = await converted(fixture("hf/mistral"), { to: "hf", assets: path });
    expect(readdirSync(back.path)).toContain("tokenizer.json");
  });
});

describe("deviations", () => {
  test("a window is recorded and run, and the flag that restores it is printed", async () => {
    const { path, said } = await written(fixture("hf/mistral"));
    expect(said).toContain("--max_attention_window_size 5 ");
    const check = (set = {}) => verify(path, undefined, { reference: logitsOf("mistral"), set });
    expect((await check()).notices.join()).toContain("--max_attention_window_size 5 ");
    expect((await check({ sliding_window: null })).ok).toBe(false);
  });

  test("so is a window on some layers", async () => {
    const changes = {
      use_sliding_window: true,
      sliding_window: 3,
      max_window_layers: 2,
      layer_types: undefined,
    };
    const { ok, said } = await written(variantOf("qwen2", changes), { pp: 2, verify: true });
    expect([ok, said]).toEqual([true, expect.stringContaining("--max_attention_window_size 64 64 3 3 ")]);
  });

  test("Q and K are normed with 1e-5, which verify lists and passes", async () => {
    const source = variantOf("qwen3", { rms_norm_eps: 0.01 });
    const { ok, said, verification } = await written(source, { verify: true });
    expect([ok, said]).toEqual([true, expect.stringContaining("at 1e-5, and this model's is 1e-2")]);
    expect(verification?.config?.differences).toMatchObject([{ field: "norm_epsilon", fails: false }]);
    expect(verification?.execution?.logits.maxAbsError).toBeGreaterThan(0.01);
    const same = await written(variantOf("qwen3", { rms_norm_eps: 1e-5 }), { verify: true });
    expect(same.verification?.config?.differences).toEqual([]);
  });
});

test("the result has the build command, and says which version takes what", async () => {
  const source = variantOf("llama", { max_position_embeddings: 131072 });
  const { path, engine, advice } = await written(source, { dryRun: true });
  expect(engine?.command.join(" ")).toBe(
    `trtllm-build --checkpoint_dir ${path} --output_dir ${path}/engine --gemm_plugin auto --max_batch_size 8 ` +
      "--max_input_len 8192 --max_seq_len 131072 --max_num_tokens 8192",
  );
  expect(advice.join()).toMatch(/1\.2 and older.*1\.3.*--to hf/);
});

test("other targets say that --parallel-embedding is not theirs", async () => {
  const { said } = await converted(fixture("hf/llama"), { to: "hf", parallelEmbedding: true, dryRun: true });
  expect(said).toContain("--parallel-embedding does not apply");
});

describe("refusals name the nearest thing that works", () => {
  test.each<[string, Options, string]>([
    ["llama", { tp: 3 }, "Sizes that work: 1, 2, 4, 8."],
    ["llama", { pp: 5 }, "Use 4 or less."],
    ["llama", { pp: 2, vpp: 2 }, "--vpp 2 is for training"],
    ["llama", { pp: 3, lastStageLayers: 2 }, "the stages get 2, 1, 1."],
    ["llama", { tp: 2, ep: 2 }, "--ep 2 needs experts"],
    ["mixtral", { ep: 2 }, "--tp 2 is the least for it"],
    ["mixtral", { tp: 8 }, "do not divide its width 20. At --tp 8, sizes of --ep that work: 2, 4."],
    ["mixtral", { tp: 8, ep: 8 }, "does not divide 4 experts"],
    ["mixtral", { tp: 4, ep: 2, etp: 4 }, "which is 2. Leave it out."],
  ])("%s at %j", async (family, options, expected) => {
    expect(await refused("bad-layout", fixture(`hf/${family}`), { to: "trtllm", ...options })).toContain(
      expected,
    );
  });

  test.each([
    ["gpt2", { activation_function: "gelu" }, "gelu_new"],
    ["mixtral", { hidden_act: "gelu_new" }, "only with SwiGLU"],
    ["llama", { rope_scaling: { rope_type: "dynamic", factor: 2 } }, "--set rope_scaling=null"],
    ["llama", { rope_scaling: { rope_type: "yarn", factor: 2, truncate: false } }, "rope_truncate"],
  ])("%s with %j, together with a layout's problem", async (name, changes, expected) => {
    const message = await refused("bad-config", variantOf(name, changes), { to: "trtllm", pp: 9 });
    for (const part of [expected, "--to hf", "--pp 9"]) expect(message).toContain(part);
  });

  test("a dense layer among those with experts", async () => {
    const source = variantOf("qwen3_moe", { mlp_only_layers: [0], intermediate_size: 20 }, (tensors) => {
      for (const name of Object.keys(tensors).filter((key) => key.startsWith("model.layers.0.mlp."))) {
        if (name.includes("experts.0.")) tensors[name.replace("experts.0.", "")] = tensors[name];
        delete tensors[name];
      }
    });
    expect(await refused("bad-config", source, { to: "trtllm" })).toContain(
      "is layers 1 2 3, but would become every",
    );
  });

  test("a model of two types", async () => {
    const source = variantOf("llama", {}, (tensors) => {
      tensors["model.norm.weight"] = { ...rawOf([16], Array(16).fill(1)), dtype: "BF16", shape: [32] };
    });
    expect(await refused("unsupported", source, { to: "trtllm" })).toMatch(
      /bf16: final_norm.weight.*--dtype/,
    );
    expect((await written(source, { dtype: "fp32" })).ok).toBe(true);
  });
});
