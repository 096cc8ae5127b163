// Quantization and LoRA on latent attention, shared experts, multi-token prediction, and fused or alternating rows.
import { cpSync } from "node:fs";
import { join } from "node:path";
import { crc32 } from "node:zlib";
import { describe, expect, test } from "vitest";
import { verify } from "../src/index.js";
import { requireSpec } from "../src/mapping/config.js";
import { familyNamed } from "../src/mapping/family.js";
import { loadFamilies } from "../src/mapping/load.js";
import { slotsToWrite, wholeModelSite } from "../src/mapping/slots.js";
import { LogicalModel } from "../src/model/roles.js";
import { fixture, readJson } from "./support/files.js";
import { bitsOf, floatsOf, rawOf, variantOf, weightsOf, writeSafetensorsFile } from "./support/hf.js";
import { bridgeAdapter, expectWeights, factor, peftAdapter, plusUpdate, rawFrom } from "./support/lora.js";
import { editTorch, rankFile } from "./support/megatron.js";
import { seeded } from "./support/packer.js";
import { editWeights, optionsFor, quantized } from "./support/quantized.js";
import { converted, refused } from "./support/run.js";

const GROUPED = {
  moe_intermediate_size: 16,
  n_routed_experts: 4,
  num_experts_per_tok: 2,
  n_group: 2,
  topk_group: 1,
};
const WIDER = {
  // 136 rows of the latent and the rotary key end in a partial block.
  deepseek_v3_mtp: { ...GROUPED, q_lora_rank: 48, kv_lora_rank: 128, v_head_dim: 12 },
  glm4_moe_mtp: GROUPED,
  qwen2_moe: { moe_intermediate_size: 16, shared_expert_intermediate_size: 48, layer_types: null },
  gpt_oss: { head_dim: 8, layer_types: null },
  gemma3_text: { head_dim: 8, layer_types: ["sliding_attention", "full_attention"] },
  olmoe: {},
  phi3: {},
};
type Name = keyof typeof WIDER;

/** A fixture with two layers, widths that hold whole groups, and seeded weights. */
async function widened(name: Name, changes = {}) {
  const folder = variantOf(name, { num_hidden_layers: 2, intermediate_size: 64, ...WIDER[name], ...changes });
  const config = readJson(folder, "config.json");
  const family = familyNamed(await loadFamilies(undefined), config.model_type);
  const model = new LogicalModel(requireSpec(family.config, config, name, []));
  const slots = slotsToWrite(family.tensors, model, wholeModelSite(model.spec));
  const tensors = slots.map(({ name: key, shape, tensors: [first] }) => {
    const [random, centre] = [seeded(crc32(first.name)), first.role.endsWith("norm") ? 1 : 0];
    const length = shape.reduce((a, b) => a * b);
    return [
      key,
      rawOf(
        [...shape],
        Array.from({ length }, () => centre + (random(255) - 127) / 512),
      ),
    ];
  });
  writeSafetensorsFile(join(folder, "model.safetensors"), Object.fromEntries(tensors));
  cpSync(fixture("hf/llama/tokenizer.json"), join(folder, "tokenizer.json"));
  return folder;
}

const configOf = (folder: string) => readJson(folder, "config.json").quantization_config;
const namesIn = (folder: string, pattern: RegExp) =>
  Object.keys(weightsOf(folder)).filter((name) => pattern.test(name));

test.each<[Name, string, string]>([
  ["deepseek_v3_mtp", "nvfp4", "hf"],
  ["deepseek_v3_mtp", "int4", "onnx"],
  ["glm4_moe_mtp", "fp8", "hf"],
  ["qwen2_moe", "fp8-channel", "hf"],
  ["gpt_oss", "fp8", "onnx"],
  ["gemma3_text", "int8", "hf"],
  ["olmoe", "int4", "hf"],
  ["phi3", "fp8", "hf"],
])("%s as %s for %s verifies", async (name, scheme, to) => {
  const result = await converted(await widened(name), { to, ...optionsFor(scheme), verify: true });
  expect([result.ok, result.quantization?.scheme]).toEqual([true, scheme]);
});

describe("latent attention and multi-token prediction", () => {
  test("ModelOpt's layout shares scales as engines fuse, and leaves the last layer in floats", async () => {
    const path = await quantized(await widened("deepseek_v3_mtp"), "fp8");
    const tensors = weightsOf(path);
    const inputOf = (name: string) => floatsOf(tensors[`model.layers.1.${name}.input_scale`].data)[0];
    const inputs = ["q_a_proj", "kv_a_proj_with_mqa", "q_b_proj", "kv_b_proj"].map((name) =>
      inputOf(`self_attn.${name}`),
    );
    expect(inputs.map((scale) => inputs.indexOf(scale))).toEqual([0, 0, 2, 3]);
    expect(inputOf("mlp.shared_experts.up_proj")).toBe(inputOf("mlp.experts.3.gate_proj"));
    expect(namesIn(path, /layers\.2\..*_scale|\.[kv]_scale|\.gate\.weight_scale/)).toEqual([]);
    const floats = [
      "1.mlp.gate",
      "2.eh_proj",
      "2.mlp.experts",
      "2.self_attn.kv_b_proj",
      "2.shared_head.head",
    ];
    expect(configOf(path).ignore).toEqual(
      expect.arrayContaining(floats.map((name) => `model.layers.${name}`)),
    );
  });

  test("block FP8 is carried, dequantized, and may lose or lack its last layer", async () => {
    const written = await converted(await widened("deepseek_v3_mtp"), {
      to: "hf",
      quantize: "fp8-block",
      dtype: "bf16",
    });
    const source = written.path;
    expect(written.said).toContain("kv_a_proj_with_mqa.weight ends in a partial block");
    expect(namesIn(source, /layers\.2\.(eh_proj|self_attn\.o_proj)\.weight_scale_inv/)).toEqual([
      "model.layers.2.self_attn.o_proj.weight_scale_inv",
    ]);
    expect(bitsOf((await converted(source, { to: "hf" })).path)).toEqual(bitsOf(source));
    const ranks = await converted(source, { to: "megatron", tp: 2, ep: 2, dtype: "bf16", verify: true });
    const back = weightsOf((await converted(ranks.path, { to: "hf" })).path);
    expect([ranks.ok, back["model.layers.1.mlp.gate.e_score_correction_bias"].dtype]).toEqual([true, "F32"]);

    const dropped = await converted(source, { to: "hf", drop: ["model.layers.2.*"], verify: true });
    editWeights(source, (tensors) => {
      for (const name of namesIn(source, /layers\.2\./)) delete tensors[name];
    });
    const lacking = await converted(source, { to: "hf" });
    expect([dropped.ok, bitsOf(dropped.path), bitsOf(lacking.path)]).toEqual([
      true,
      bitsOf(source),
      bitsOf(source),
    ]);
    expect(readJson(lacking.path, "config.json").num_nextn_predict_layers).toBe(0);
  });

  test("Megatron's _amax values reach their layers", async () => {
    const { path } = await converted(await widened("deepseek_v3_mtp"), { to: "megatron-torch" });
    const modules = {
      "self_attention.linear_q_down_proj": "self_attn.kv_a_proj_with_mqa",
      "self_attention.linear_q_up_proj": "self_attn.q_b_proj",
      "self_attention.linear_kv_up_proj": "self_attn.kv_b_proj",
      "self_attention.linear_proj": "self_attn.o_proj",
      "mlp.shared_experts.linear_fc1": "mlp.shared_experts.up_proj",
      "mlp.shared_experts.linear_fc2": "mlp.shared_experts.down_proj",
      "mlp.experts.linear_fc1": "mlp.experts.0.up_proj",
      "mlp.experts.linear_fc2": "mlp.experts.0.down_proj",
    };
    await editTorch(rankFile(path, "00"), ({ model }) => {
      for (const [i, module] of Object.keys(modules).entries()) {
        const name = `decoder.layers.1.${module}.input_quantizer._amax`;
        model[name] = { name, dtype: "fp32", shape: [], data: rawOf([], [448 * (i + 1)]).data };
      }
    });
    const tensors = weightsOf(
      (await converted(path, { to: "hf", quantize: "fp8", exclude: ["model.layers.0"] })).path,
    );
    expect(
      Object.values(modules).flatMap((name) => floatsOf(tensors[`model.layers.1.${name}.input_scale`].data)),
    ).toEqual([1, 2, 3, 4, 5, 6, 7, 8]);
  });
});

describe("MXFP4", () => {
  const GATE_UP = "model.layers.1.mlp.experts.gate_up_proj";

  test("is written as released from any layout, carried, and dequantized", async () => {
    const source = await widened("gpt_oss");
    const { path, ok } = await converted(source, { to: "hf", quantize: "mxfp4", verify: true });
    expect([ok, weightsOf(path)[`${GATE_UP}_blocks`].shape]).toEqual([true, [4, 128, 1, 16]]);
    expect(configOf(path)).toEqual({
      quant_method: "mxfp4",
      modules_to_not_convert: [
        "model.embed_tokens",
        "model.layers.*.mlp.router",
        "model.layers.*.self_attn",
        "lm_head",
      ],
    });
    const ranks = await converted(source, { to: "megatron-torch", tp: 2, ep: 2 });
    expect(bitsOf(await quantized(ranks.path, "mxfp4"))).toEqual(bitsOf(path));
    expect(bitsOf((await converted(path, { to: "hf" })).path)).toEqual(bitsOf(path));
    for (const to of ["hf", "megatron", "onnx"])
      expect((await converted(path, { to, dtype: "fp32", verify: true })).ok).toBe(true);
    expect(await refused("unsupported", path, { to: "onnx" })).toContain("--dtype");

    const { path: lora } = peftAdapter(source, ["q_proj"]);
    expect((await converted(path, { to: "hf", lora, quantize: "mxfp4", verify: true })).ok).toBe(true);

    editWeights(path, (tensors) => tensors[`${GATE_UP}_scales`].data[1]++);
    const report = await verify(source, path);
    expect([report.ok, JSON.stringify(report).includes("layers.1.experts.0.up.weight")]).toEqual([
      false,
      true,
    ]);
  });

  test("is the only scheme for stacked experts, and is for nothing else", async () => {
    const source = await widened("gpt_oss");
    expect(await refused("unsupported", source, { to: "hf", quantize: "int8" })).toMatch(
      /mxfp4.*--exclude experts/,
    );
    const half = { to: "hf", quantize: "mxfp4", exclude: ["down_proj"] };
    expect(await refused("bad-option", source, half)).toContain("experts.down_proj");
    const rest = await converted(source, { to: "hf", quantize: "int8", exclude: ["experts"], verify: true });
    expect([rest.ok, namesIn(rest.path, /_packed$/).length]).toEqual([true, 8]);
    expect(await refused("unsupported", await widened("olmoe"), { to: "hf", quantize: "mxfp4" })).toContain(
      "It can hold fp8",
    );
  });
});

describe("LoRA", () => {
  test("PEFT's adapter need not reach the layers that transformers does not build", async () => {
    const targets = ["q_a_proj", "kv_b_proj", "shared_experts.up_proj"];
    const base = fixture("hf/deepseek_v3_mtp");
    const { path, expected } = peftAdapter(fixture("hf/deepseek_v3"), targets);
    expectWeights((await converted(base, { to: "hf", lora: path })).path, {
      ...weightsOf(base),
      ...expected,
    });
  });

  test("Bridge's adapter reaches latents, shared experts and multi-token prediction", async () => {
    const base = fixture("hf/deepseek_v3_mtp");
    const [expected, factors] = [weightsOf(base), {}];
    const modules = {
      "decoder.layers.0.self_attention.linear_q_down_proj": ["0.self_attn.q_a_proj"],
      "decoder.layers.2.self_attention.linear_kv_up_proj": ["2.self_attn.kv_b_proj"],
      "decoder.layers.1.mlp.shared_experts.linear_fc1": ["gate", "up"].map(
        (part) => `1.mlp.shared_experts.${part}_proj`,
      ),
      "mtp.layers.0.transformer_layer.self_attention.linear_proj": ["4.self_attn.o_proj"],
    };
    for (const [module, parts] of Object.entries(modules)) {
      const names = parts.map((part) => `model.layers.${part}.weight`);
      const [rows, cols] = expected[names[0]].shape;
      const [a, b] = [factor(2, cols, 1), names.map((_, i) => factor(rows, 2, i))];
      for (const [i, name] of names.entries()) expected[name] = plusUpdate(expected[name], b[i], a, 2);
      factors[`${module}.adapter.linear_in.weight`] = rawFrom(a);
      factors[`${module}.adapter.linear_out.weight`] = rawFrom(b.flat());
    }
    expectWeights((await converted(base, { to: "hf", lora: await bridgeAdapter(factors) })).path, expected);
  });

  test("square experts alone do not tell how a new PEFT laid out their factors", async () => {
    const base = await widened("gpt_oss", { intermediate_size: 32 });
    const config = { target_parameters: ["down_proj"], peft_version: "0.22.0" };
    const { path } = peftAdapter(base, [], config, (tensors) => {
      for (const layer of [0, 1]) {
        tensors[`base_model.model.model.layers.${layer}.mlp.experts.lora_A.weight`] = rawFrom(
          factor(8, 32, 1),
        );
        tensors[`base_model.model.model.layers.${layer}.mlp.experts.lora_B.weight`] = rawFrom(
          factor(32, 8, 2),
        );
      }
    });
    expect(await refused("unsupported", base, { to: "hf", lora: path })).toContain("square experts");
  });
});
