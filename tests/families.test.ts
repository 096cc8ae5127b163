// The families with features beyond Llama's: latent attention, sinks, shared experts, multi-token prediction and so on.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { inspect, verify } from "../src/index.js";
import { fixture, readJson } from "./support/files.js";
import { bitsOf, floatsOf, variantOf, weightsOf } from "./support/hf.js";
import { converted, refused } from "./support/run.js";
import { logitsOf, NEWER_FAMILIES, rejected, remade } from "./support/verify.js";

const WITH_MTP = ["deepseek_v3_mtp", "glm4_moe_mtp"];

test.each([...NEWER_FAMILIES, ...WITH_MTP])("%s runs in each format, and comes back exact", async (name) => {
  const [source, reference] = [fixture(`hf/${name}`), logitsOf(name.replace("_mtp", ""))];
  const ep = (await inspect(source)).model.experts > 0 ? 2 : 1;
  let path = source;
  for (const options of [
    { to: "megatron-torch", tp: 2, pp: 2, ep },
    { to: "megatron", layerImpl: "local" },
    { to: "megatron-torch", tp: 2, ep, etp: 1, layerImpl: "local" },
    { to: "onnx" },
  ] as const) {
    ({ path } = await converted(path, options));
    const result = await verify(source, path, { reference, tokens: 16 });
    expect(result.firstDivergence, options.to).toBeNull();
    expect(result.execution?.tolerance.logits).not.toBeNull();
  }
  expect(bitsOf((await converted(path, { to: "hf" })).path)).toEqual(bitsOf(source));
});

describe("multi-token prediction", () => {
  const MTP = "hf/deepseek_v3_mtp";
  const declared = (folder: string) => readJson(folder, "config.json").num_nextn_predict_layers;

  test("that is declared and wholly absent gives a notice, and a true config", async () => {
    const { path, said } = await converted(fixture("hf/deepseek_v3"), { to: "hf" });
    expect([declared(fixture("hf/deepseek_v3")), declared(path)]).toEqual([1, 0]);
    expect(said).toMatch(/multi-token prediction, and the files hold none/);
  });

  test("that is there in part is refused", async () => {
    const source = variantOf(
      "deepseek_v3_mtp",
      {},
      (tensors) => delete tensors["model.layers.4.eh_proj.weight"],
    );
    expect(await refused("tensor-mismatch", source)).toContain("model.layers.4.eh_proj.weight is missing");
  });

  test("is removed by --drop, from either format", async () => {
    const ranks = await converted(fixture(MTP), { to: "megatron-torch", pp: 2 });
    for (const [source, glob] of [
      [fixture(MTP), "model.layers.4.*"],
      [ranks.path, "mtp.*"],
    ]) {
      const { path } = await converted(source, { to: "hf", drop: [glob] });
      expect([declared(path), bitsOf(path)]).toEqual([0, bitsOf(fixture("hf/deepseek_v3"))]);
    }
  });

  test("needs no copies of the embedding and the head, but those that it has must agree", async () => {
    const name = "model.layers.4.shared_head.head.weight";
    const lacking = variantOf("deepseek_v3_mtp", {}, (tensors) => delete tensors[name]);
    expect(bitsOf((await converted(lacking, { to: "hf" })).path)).toEqual(bitsOf(fixture(MTP)));
    const differing = variantOf("deepseek_v3_mtp", {}, (tensors) => {
      tensors[name] = remade(tensors[name], (old, i) => -old[i]);
    });
    expect(await refused("replicas-differ", differing)).toContain(name);
  });

  test("is run by verify, and a model that lost it does not pass", async () => {
    const name = "model.layers.4.eh_proj.weight";
    const wrong = variantOf("deepseek_v3_mtp", {}, (tensors) => {
      tensors[name] = remade(tensors[name], (old, i) => old[i ^ 32]);
    });
    const { execution } = await verify(fixture(MTP), wrong, { tokens: 8 });
    expect(execution?.steps.filter(({ ok }) => !ok)).toMatchObject([{ layer: 4, op: "mtp.projection" }]);
    expect(await rejected("incomparable", verify(fixture(MTP), fixture("hf/deepseek_v3")))).toContain(
      "mtp_layers",
    );
  });
});

test("router biases of 7.000 and 7.004 stay FP32 and distinct under --dtype bf16", async () => {
  const name = "model.layers.1.mlp.gate.e_score_correction_bias";
  const source = variantOf("glm4_moe", {}, (tensors) => {
    tensors[name] = remade(tensors[name], (_, i) => 7 + 0.004 * i);
  });
  const { path, ok } = await converted(source, { to: "megatron", dtype: "bf16", verify: true });
  const back = weightsOf((await converted(path, { to: "hf" })).path);
  expect([ok, back["model.norm.weight"].dtype]).toEqual([true, "BF16"]);
  expect(floatsOf(back[name].data)).toEqual(floatsOf(weightsOf(source)[name].data));
});

test("a zero-centred norm keeps its form in Megatron, where 1.001 would round to 1", async () => {
  const source = variantOf("gemma3_text", {}, (tensors) => {
    tensors["model.norm.weight"] = remade(tensors["model.norm.weight"], () => 2 ** -10);
  });
  const { path } = await converted(source, { to: "megatron", dtype: "bf16" });
  expect(readFileSync(join(path, "megatron_flags.txt"), "utf8")).toContain("--apply-layernorm-1p");
  expect(bitsOf((await converted(path, { to: "hf", dtype: "fp32" })).path)).toEqual(bitsOf(source));
});

test.each([
  ["phi3", {}, "LongRoPE"],
  ["olmoe", {}, "across all heads"],
  ["gemma3_text", {}, "second RoPE base"],
  ["deepseek_v3", { num_experts_per_tok: 2 }, "rating of groups"],
])("what stock Megatron lacks for %s is stated by convert and verify", async (family, changes, feature) => {
  const source = variantOf(family, changes);
  const { path, said } = await converted(source, { to: "megatron" });
  const { ok, config } = await verify(source, path, { run: false });
  expect([ok, said]).toEqual([true, expect.stringContaining(feature)]);
  expect(config?.differences.map(({ detail }) => detail).join()).toContain(feature);
});

test.each([
  ["gemma3_text", { query_pre_attn_scalar: 12 }, "attention_scale"],
  [
    "gemma3_text",
    { rope_parameters: { full_attention: { rope_type: "linear", factor: 8, rope_theta: 8e5 } } },
    "rope_local_base",
  ],
  ["deepseek_v3", { rope_interleave: false }, "rope_interleaved"],
  ["deepseek_v3", { routed_scaling_factor: 2.4 }, "routing_scale"],
  ["gpt_oss", { swiglu_limit: 70 }, "glu_limit"],
])("%s with %j is another model", async (family, changes, field) => {
  const { config, execution } = await verify(fixture(`hf/${family}`), variantOf(family, changes), {
    tokens: 16,
  });
  expect([config?.differences, execution?.ok]).toMatchObject([[{ field, fails: true }], false]);
});

test.each([
  ["deepseek_v3", { n_group: 5 }, "does not divide 12 experts"],
  ["deepseek_v3", { topk_group: 1 }, "fewer than 4 experts"],
  ["deepseek_v3", { scoring_func: "softmax" }, "scoring_func"],
  ["gemma3_text", { final_logit_softcapping: 30 }, "final_logit_softcapping"],
  ["olmoe", { clip_qkv: 8 }, "clip_qkv"],
  [
    "phi3",
    { rope_scaling: { type: "longrope", short_factor: [1], long_factor: [1] } },
    "list of 4 positive numbers",
  ],
])("%s with %j is refused", async (family, changes, cause) => {
  expect(await refused("bad-config", variantOf(family, changes))).toContain(cause);
});
