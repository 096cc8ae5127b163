// Rank files of the families that have a class or tensors of their own in TensorRT-LLM, and of those that have none.
import { join } from "node:path";
import { expect, test } from "vitest";
import { verify } from "../src/index.js";
import { editJson, fixture, readJson } from "./support/files.js";
import { allSparse, bitsOf, floatsOf, rowsOf, variantOf, weightsOf } from "./support/hf.js";
import { optionsFor } from "./support/quantized.js";
import { refused } from "./support/run.js";
import { rankOf, wayBack, written } from "./support/trtllm.js";
import { logitsOf } from "./support/verify.js";

const LAYER = "transformer.layers.0";

test.each([
  ["phi3", { tp: 1 }, 1e-4],
  ["phi3", { tp: 4 }, 1e-4],
  ["gemma3_text", { tp: 1 }, 1e-3],
  ["gemma3_text", { tp: 4, pp: 2 }, 1e-3],
])("%s at %j gives transformers' logits as stored", async (family, layout, tolerance) => {
  const { ok, path } = await written(fixture(`hf/${family}`), { ...layout, verify: true });
  expect(ok).toBe(true);
  expect((await verify(path, undefined, { reference: logitsOf(family), tolerance })).ok).toBe(true);
});

test("Phi-3 has up before gate in one fc, its own keys for LongRoPE, and comes back exact", async () => {
  const source = fixture("hf/phi3");
  const { path } = await written(source, { tp: 2 });
  const fused = weightsOf(source)["model.layers.0.mlp.gate_up_proj.weight"];
  expect(rankOf(path, 1)[`${LAYER}.mlp.fc.weight`].data).toEqual(
    Buffer.concat([rowsOf(fused, 66, 88), rowsOf(fused, 22, 44)]),
  );
  const config = readJson(path, "config.json");
  expect(config).toMatchObject({
    architecture: "Phi3ForCausalLM",
    position_embedding_type: "long_rope",
    rotary_pct: 0.75,
    rotary_scaling: null,
    original_max_position_embeddings: 8,
    longrope_scaling_long_factors: [1.5, 3, 7],
  });
  expect(config).not.toHaveProperty("moe");
  expect(await wayBack(path)).toEqual(bitsOf(source));
});

test("Phi-3 in stages is written as Mistral where that computes the same, and is otherwise refused", async () => {
  expect(await refused("bad-layout", fixture("hf/phi3"), { to: "trtllm", pp: 2 })).toContain(
    "no pipeline stages",
  );
  const plain = variantOf("phi3", { rope_parameters: { rope_type: "default", rope_theta: 100 } });
  const classAt = async (pp: number) =>
    readJson((await written(plain, { pp })).path, "config.json").architecture;
  expect([await classAt(1), await classAt(2)]).toEqual(["Phi3ForCausalLM", "MistralForCausalLM"]);
});

test("Gemma 3 has its norms plus 1 under its own names, and always splits the embedding", async () => {
  const source = fixture("hf/gemma3_text");
  const { path, notices } = await written(source, { tp: 2 });
  const [theirs, ours] = [weightsOf(source), rankOf(path, 1)];
  for (const [from, to] of [
    ["post_attention_layernorm", "post_layernorm"],
    ["pre_feedforward_layernorm", "pre_feedforward_layernorm"],
    ["self_attn.q_norm", "attention.q_layernorm"],
  ]) {
    expect(floatsOf(ours[`${LAYER}.${to}.weight`].data)).toEqual(
      floatsOf(theirs[`model.layers.0.${from}.weight`].data).map((value) => Math.fround(value + 1)),
    );
  }
  expect(ours["transformer.vocab_embedding.weight"].shape).toEqual([51, 32]);
  expect(notices.join()).toMatch(/1 is added.*also scale RoPE/);
  expect(readJson(path, "config.json")).toMatchObject({
    architecture: "Gemma3ForCausalLM",
    query_pre_attn_scalar: 11,
    _sliding_window_pattern: 3,
    rope_local_base_freq: 900,
  });
  editJson(join(path, "config.json"), { use_parallel_embedding: false, _sliding_window_pattern: undefined });
  expect((await verify(source, path)).ok).toBe(true);
});

test("Qwen2-MoE splits its shared expert over TP, whatever EP is, and comes back exact", async () => {
  const source = allSparse();
  const { ok, path } = await written(source, { tp: 4, pp: 2, ep: 2, verify: true });
  const share = (part: string) =>
    rowsOf(weightsOf(source)[`model.layers.0.mlp.shared_expert.${part}_proj.weight`], 7, 14);
  expect(ok).toBe(true);
  expect(rankOf(path, 1)[`${LAYER}.mlp.shared_expert.fc.weight`].data).toEqual(
    Buffer.concat([share("up"), share("gate")]),
  );
  expect(readJson(path, "config.json")).toMatchObject({
    qwen_type: "qwen2_moe",
    moe_shared_expert_intermediate_size: 28,
    moe: { normalization_mode: 0 },
  });
  expect(await wayBack(path)).toEqual(bitsOf(source));
});

test.each(["phi3", "gemma3_text", "qwen2_moe"])("%s is written as FP8", async (family) => {
  const source = family === "qwen2_moe" ? allSparse() : fixture(`hf/${family}`);
  const { ok, path } = await written(source, {
    tp: 2,
    ...optionsFor("fp8"),
    assets: fixture("hf/llama/tokenizer.json"),
    verify: true,
  });
  expect([ok, rankOf(path, 0)[`${LAYER}.mlp.fc.weight`].dtype]).toEqual([true, "F8_E4M3"]);
  const excluded = readJson(path, "config.json").quantization.exclude_modules;
  expect(excluded.includes("*shared_expert_gate")).toBe(family === "qwen2_moe");
});

test.each([
  ["deepseek_v3", "latent_attention"],
  ["glm4_moe", "router_score"],
  ["gpt_oss", "sinks"],
  ["olmoe", "qk_norm"],
  ["qwen2_moe", "sparse"], // Its class gives every layer experts.
])("%s is refused by name, for its %s", async (family, field) => {
  const message = await refused("bad-config", fixture(`hf/${family}`), { to: "trtllm" });
  for (const word of [family, field, "--to hf"]) expect(message).toContain(word);
});
