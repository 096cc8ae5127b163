// Quantized rank files: their layouts, carrying codes into and out of them, and what TensorRT-LLM could not load.
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { type ErrorCode, generate, verify } from "../src/index.js";
import { digest, editJson, fixture, readJson } from "./support/files.js";
import { bitsOf, floatsOf, rawOf, type Sizes, type Tensors, weightsOf } from "./support/hf.js";
import { noisyModel, optionsFor, quantized } from "./support/quantized.js";
import { converted, refused } from "./support/run.js";
import { editRanks, type Options, rankOf, wayBack, written } from "./support/trtllm.js";
import { decode } from "./support/trtllm-decode.js";

const LAYER = "transformer.layers.0";
const CACHE = `${LAYER}.attention.kv_cache_scaling_factor`;
const ALWAYS = ["*lm_head", "*router", "*vocab_embedding", "*position_embedding"];

/** It has one KV head, which the ranks repeat. */
const model = (sizes: Partial<Sizes> = {}) =>
  noisyModel({ hidden: 128, headDim: 32, kvHeads: 1, width: 128, ...sizes });
const flags = (scheme: string, options: object = {}) =>
  ({ ...optionsFor(scheme), ...(scheme === "int4" && { groupSize: 64 }), ...options }) as Options;
const stated = (path: string) => readJson(path, "config.json").quantization;
const restate = (path: string, changes: object) =>
  editJson(join(path, "config.json"), { quantization: { ...stated(path), ...changes } });
const valuesOf = (data: Buffer) => new Float32Array(Uint8Array.from(data).buffer);

test.each<[string, string, number, number, Options]>([
  ["fp8", "FP8", 1e-3, 0, { tp: 2, pp: 2 }],
  ["fp8", "FP8", 1e-3, 4, { tp: 4, ep: 2 }],
  ["fp8-channel", "FP8_PER_CHANNEL_PER_TOKEN", 1e-3, 0, { tp: 2, pp: 2 }],
  ["int4", "W4A16_AWQ", 1e-2, 0, { tp: 2, pp: 2 }],
  ["int4", "W4A16_AWQ", 1e-2, 4, { tp: 2, ep: 2 }],
  ["nvfp4", "NVFP4", 1e-2, 0, { tp: 2, pp: 2 }],
])("%s is %s within %d, with %d experts at %j", async (scheme, algorithm, limit, experts, layout) => {
  const source = model({ experts, layers: layout.pp ?? 1 });
  const { ok, path } = await written(source, flags(scheme, { ...layout, verify: true }));
  const hasRanges = scheme.endsWith("fp8") || scheme === "nvfp4";
  expect(ok).toBe(true);
  expect(stated(path)).toEqual({
    quant_algo: algorithm,
    kv_cache_quant_algo: hasRanges ? "FP8" : null,
    group_size: { int4: 64, nvfp4: 16 }[scheme],
    exclude_modules: ALWAYS,
  });
  const [plain, back] = [await written(source, layout), await written(path, { ...layout, dtype: "fp32" })];
  expect(stated(back.path).quant_algo).toBeNull();
  for (const rank of [0, 1, (layout.tp ?? 1) * (layout.pp ?? 1) - 1]) {
    const [tensors, floats, dequantized] = [path, plain.path, back.path].map((folder) =>
      rankOf(folder, rank),
    );
    expect(tensors[CACHE]?.shape).toEqual(hasRanges ? [1] : undefined);
    for (const name of [
      "attention.qkv",
      "attention.dense",
      "mlp.fc",
      "mlp.proj",
      ...(experts ? [] : ["mlp.gate"]),
    ]) {
      const { shape, data } = floats[`${LAYER}.${name}.weight`];
      const values = decode(scheme, tensors, `${LAYER}.${name}`, shape);
      const [original, ours] = [valuesOf(data), valuesOf(dequantized[`${LAYER}.${name}.weight`].data)];
      const error = values.reduce((total, value, i) => total + (value - original[i]) ** 2, 0);
      expect(error / original.reduce((total, value) => total + value ** 2, 0)).toBeLessThan(limit);
      expect(values.every((value, i) => value === ours[i])).toBe(true);
    }
  }
});

test("int8 is float weights under W8A16, and every report says so", async () => {
  const source = model({ experts: 2 });
  const { path, said, quantization, verification } = await written(
    source,
    flags("int8", { tp: 2, exclude: ["layers.1.experts"], verify: true }),
  );
  const plain = await written(source, { tp: 2 });
  expect(digest(path)["rank1.safetensors"]).toBe(digest(plain.path)["rank1.safetensors"]);
  const mlp = "transformer.layers.1.mlp";
  expect(stated(path).quant_algo).toBe("W8A16");
  expect(stated(path).exclude_modules).toEqual([...ALWAYS, mlp, `${mlp}.fc.weight`, `${mlp}.proj.weight`]);
  expect(quantization).toMatchObject({
    atLoad: true,
    share: ((2 * 320 + 6 * 128) * 128) / plain.source.parameters,
  });
  expect([verification?.ok, verification?.weights?.rounded]).toEqual([true, 0]);
  expect(said).toContain("hold float weights");
  expect((await converted(path, { to: "hf" })).said).toContain("quantizes to W8A16 as it loads");
});

test.each([
  ["fp8", "up_proj", ["mlp.fc", "mlp.gate"]],
  ["fp8-channel", "self_attn", ["attention*", "input_layernorm"]],
])(
  "%s excludes %s by TensorRT-LLM's names, which count layers within a stage",
  async (scheme, glob, names) => {
    const { path } = await written(model(), flags(scheme, { pp: 2, exclude: [glob] }));
    expect(stated(path).exclude_modules).toEqual([...ALWAYS, ...names.map((name) => `${LAYER}.${name}`)]);
  },
);

test("nvfp4 leaves experts in floats when asked to", async () => {
  const { path } = await written(
    noisyModel({ experts: 2, layers: 1 }),
    flags("nvfp4", { exclude: ["experts"] }),
  );
  expect(stated(path).exclude_modules).toEqual([...ALWAYS, `${LAYER}.mlp`]);
});

describe("carrying", () => {
  test.each<[string, number, Options]>([
    ["fp8", 4, { tp: 4, ep: 2, pp: 2 }],
    ["nvfp4", 0, { tp: 2, pp: 2 }],
  ])("ModelOpt's %s with %d experts goes to %j and back", async (scheme, experts, layout) => {
    const source = noisyModel({ experts });
    const hf = await quantized(source, scheme);
    const { path, said } = await written(hf, layout);
    expect(digest(path)["rank3.safetensors"]).toBe(
      digest((await written(source, flags(scheme, layout))).path)["rank3.safetensors"],
    );
    expect(said).toContain("the larger of the two");
    const [expected, tensors] = [bitsOf(hf), weightsOf(hf)];
    for (const layer of [0, 1]) {
      const names = ["k_proj.k_scale", "v_proj.v_scale"].map(
        (name) => `model.layers.${layer}.self_attn.${name}`,
      );
      const [, larger] = names.toSorted(
        (a, b) => floatsOf(tensors[a].data)[0] - floatsOf(tensors[b].data)[0],
      );
      for (const name of names) expected[name] = expected[larger];
    }
    expect(await wayBack(path)).toEqual(expected);
    const prompt = { prompt: "the shards", maxNewTokens: 3 };
    expect((await generate(path, prompt)).tokens).toEqual((await generate(hf, prompt)).tokens);
  });

  test.each([
    ["int4", 2],
    ["fp8-channel", 0],
  ])(
    "%s with %d experts has the same bytes from any source, and after resharding",
    async (scheme, experts) => {
      const [source, layout] = [model({ experts, layers: 1 }), { tp: 2, ep: experts || undefined }];
      const direct = digest((await written(source, flags(scheme, layout))).path);
      const megatron = await converted(source, { to: "megatron-torch", ...(experts && { ep: 2 }) });
      const other = await written(source, flags(scheme, { tp: experts ? 2 : 4 }));
      for (const { path } of [
        await written(megatron.path, flags(scheme, layout)),
        await written(other.path, layout),
      ])
        expect(digest(path)["rank1.safetensors"]).toBe(direct["rank1.safetensors"]);
    },
  );
});

describe("as ModelOpt writes them", () => {
  test("I8 bytes are FP8, and keys and values have a scale each", async () => {
    const { path } = await written(noisyModel({ layers: 1 }), flags("fp8"));
    const expected = await wayBack(path);
    editRanks(path, [0], (tensors) => {
      for (const tensor of Object.values(tensors)) if (tensor.dtype === "F8_E4M3") tensor.dtype = "I8";
      tensors[CACHE.replace("kv_", "k_")] = rawOf([1], [2]);
      tensors[CACHE.replace("kv_", "v_")] = tensors[CACHE];
      tensors["lm_head.weights_scaling_factor"] = rawOf([1], [1]);
      delete tensors[CACHE];
    });
    const two = `F32  ${rawOf([], [2]).data.toString("base64")}`;
    expect(await wayBack(path)).toEqual({ ...expected, "model.layers.0.self_attn.k_proj.k_scale": two });
  });

  test("a cache scale beside weights without input scales is kept, or its loss is stated", async () => {
    const { path } = await written(noisyModel({ layers: 1 }), flags("fp8-channel"));
    restate(path, { kv_cache_quant_algo: "FP8" });
    editRanks(path, [0], (tensors) => Object.assign(tensors, { [CACHE]: rawOf([1], [2]) }));
    expect(rankOf((await written(path, { tp: 2 })).path, 1)[CACHE]).toEqual(rawOf([1], [2]));
    expect((await converted(path, { to: "hf" })).said).toContain("KV cache are left out");
  });

  test("prequant_scaling_factor multiplies the columns, and is carried", async () => {
    const { path } = await written(model({ layers: 1 }), flags("int4"));
    const down = async () =>
      floatsOf(rankOf((await written(path, { dtype: "fp32" })).path, 0)[`${LAYER}.mlp.proj.weight`].data);
    const [before, factors] = [await down(), Array.from({ length: 128 }, (_, k) => 2 ** (k % 3))];
    restate(path, { pre_quant_scale: true });
    editRanks(path, [0], (tensors) => {
      for (const name of Object.keys(tensors).filter((name) => name.endsWith("weights_scaling_factor")))
        tensors[name.replace("weights_", "prequant_")] = rawOf([128], factors);
    });
    expect(await down()).toEqual(before.map((value, i) => value * factors[i % 128]));

    const split = (await written(path, { tp: 2 })).path;
    const prequant = `${LAYER}.mlp.proj.prequant_scaling_factor`;
    expect(stated(split).pre_quant_scale).toBe(true);
    expect(rankOf(split, 1)[prequant]).toEqual(rawOf([64], factors.slice(64)));
    expect(await wayBack(split, { dtype: "fp32" })).toEqual(await wayBack(path, { dtype: "fp32" }));
    // One rank could not hold the rows of two that scale their inputs differently.
    editRanks(split, [1], (tensors) => tensors[prequant.replace("proj", "fc")].data.writeFloatLE(3));
    expect(await refused("unsupported", split, { to: "trtllm" })).toMatch(
      /scales for their columns.*--dtype/,
    );
  });
});

test.each<[string, string, (data: Buffer) => unknown]>([
  ["fp8", "weights_scaling_factor", (data) => data.writeFloatLE(2 * data.readFloatLE())],
  ["int4", "weight", (data) => data.set(data.map((byte) => (byte << 4) | (byte >> 4)))],
  ["nvfp4", "weight", (data) => data.set(data.map((byte) => (byte << 4) | (byte >> 4)))],
])("verify finds a fault in %s's %s at its layer", async (scheme, part, plant) => {
  const source = model();
  const { path } = await written(source, flags(scheme, { tp: 2, pp: 2 }));
  editRanks(path, [3], (tensors) => void plant(tensors[`${LAYER}.mlp.gate.${part}`].data));
  expect((await verify(source, path)).firstDivergence).toMatchObject({
    layer: 1,
    tensor: "layers.1.mlp.up.weight",
  });
});

describe("refusals", () => {
  const moe = () => fixture("hf/mixtral");
  test.each<[string, object, () => string, ErrorCode, RegExp]>([
    ["fp8-block", {}, moe, "unsupported", /It can hold fp8, int8, int4\./],
    ["fp8-channel", {}, moe, "unsupported", /with experts\. It can hold fp8, int8, int4\./],
    ["nvfp4", {}, moe, "unsupported", /--exclude experts.*It can hold fp8, int8, int4\./],
    ["fp8-channel", {}, () => fixture("hf/qwen3"), "unsupported", /no Q and K norms/],
    ["nvfp4", { calibrate: undefined }, noisyModel, "bad-option", /--calibrate.*fp8-channel, int8, int4\./],
    ["int4", { groupSize: 32 }, noisyModel, "bad-option", /128 or 64/],
    [
      "int4",
      { groupSize: 128, tp: 2 },
      model,
      "bad-layout",
      /These work: --tp 1 --group-size 64, --tp 2 --group-size 64\./,
    ],
    ["int8", {}, noisyModel, "bad-layout", /No layout helps/],
    ["nvfp4", { tp: 4 }, noisyModel, "bad-layout", /These work: --tp 1, --tp 2\./],
    ["fp8", { pp: 2, exclude: ["layers.1"] }, noisyModel, "unsupported", /numbers its layers from 0/],
    ["fp8", { exclude: ["w2"] }, moe, "unsupported", /layers\.0\.mlp stands for both/],
    ["fp8-channel", { exclude: ["o_proj"] }, noisyModel, "unsupported", /attention stands for both/],
    ["int4", { tp: 2, exclude: ["o_proj"] }, () => model({ biases: true }), "unsupported", /lose the biases/],
  ])("writing %s with %j", async (scheme, options, source, code, message) => {
    expect(await refused(code, source(), { to: "trtllm", ...flags(scheme, options) })).toMatch(message);
  });

  test("reading what is in a kernel's order, incomplete or damaged", async () => {
    const { path } = await written(model({ layers: 1 }), flags("int4"));
    const [config, intact, fc] = [stated(path), rankOf(path, 0), `${LAYER}.mlp.fc.weight`];
    const cases: [object, Tensors, ErrorCode, RegExp][] = [
      [{ quant_algo: "W4A16_GPTQ" }, {}, "unsupported", /W4A16_GPTQ.*one GPU's kernels/],
      [{ quant_algo: "W8A16" }, {}, "unsupported", /qkv.weight is in the order of one GPU/],
      [
        {},
        { [fc]: { ...intact[fc], dtype: "F16", shape: [128, 32] } },
        "unsupported",
        /fc.weight is in the order/,
      ],
      [{ has_zero_point: true }, {}, "unsupported", /has_zero_point/],
      [{ quant_algo: "NVFP4" }, {}, "tensor-mismatch", /has no quantized weight/],
      [{ pre_quant_scale: true }, {}, "tensor-mismatch", /prequant_scaling_factor is missing/],
      [{ kv_cache_quant_algo: "FP8" }, {}, "tensor-mismatch", /kv_cache_scaling_factor is missing/],
      [{ kv_cache_quant_algo: "FP8" }, { [CACHE]: rawOf([1], [Number.NaN]) }, "damaged-file", /finite/],
    ];
    for (const [changes, edits, code, message] of cases) {
      editJson(join(path, "config.json"), { quantization: { ...config, ...changes } });
      editRanks(path, [0], (tensors) => Object.assign(tensors, intact, edits));
      expect(await refused(code, path, { to: "hf", dtype: "fp32" })).toMatch(message);
    }
  });
});
