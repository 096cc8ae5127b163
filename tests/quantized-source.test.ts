// Sources that are quantized already: dequantizing, carrying, verifying, and what is refused.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { tensors, verify } from "../src/index.js";
import { digest, editJson, readJson } from "./support/files.js";
import { bitsOf, floatsOf, type Raw, rawOf, weightsOf } from "./support/hf.js";
import { editWeights, noisyModel, quantized, SCHEMES } from "./support/quantized.js";
import { converted, refused } from "./support/run.js";
import { rejected, remade, swap } from "./support/verify.js";

const UP = "model.layers.1.mlp.up_proj";
const expert = (e: number) => `model.layers.1.block_sparse_moe.experts.${e}.w2`;
const SCALES = { "fp8-block": "weight_scale_inv", nvfp4: "weight_scale_2" };
const scaleOf = (scheme: string) => SCALES[scheme] ?? "weight_scale";
const configure = (folder: string, changes: object) =>
  editJson(join(folder, "config.json"), {
    quantization_config: { ...readJson(folder, "config.json").quantization_config, ...changes },
  });

describe.each(SCHEMES)("%s", (scheme) => {
  test("is carried unchanged, dequantized by --dtype, and else refused", async () => {
    const source = await quantized(noisyModel({ experts: 2 }), scheme);
    const carried = await converted(source, { to: "hf", maxShardSize: "30kB", verify: true });
    expect([carried.ok, carried.quantization?.carried, bitsOf(carried.path)]).toEqual([
      true,
      true,
      bitsOf(source),
    ]);
    expect(readJson(carried.path, "config.json")).toEqual(readJson(source, "config.json"));

    expect(await refused("unsupported", source, { to: "megatron" })).toContain("--dtype");
    const ranks = await converted(source, {
      to: "megatron-torch",
      tp: 2,
      ep: 2,
      dtype: "bf16",
      verify: true,
    });
    const [back, direct] = [
      await converted(ranks.path, { to: "hf" }),
      await converted(source, { to: "hf", dtype: "bf16" }),
    ];
    expect([ranks.ok, digest(back.path)]).toEqual([true, digest(direct.path)]);
    expect([
      readJson(back.path, "config.json").quantization_config,
      existsSync(join(back.path, "hf_quant_config.json")),
    ]).toEqual([undefined, false]);
  });

  test("a doubled scale, and one expert's scale on another, fail at their layer", async () => {
    const source = noisyModel({ experts: 2 });
    const [first, second] = [0, 1].map((e) => `${expert(e)}.${scaleOf(scheme)}`);
    const faults = [
      (t) => Object.assign(t, { [first]: remade(t[first], (old, i) => old[i] * (i === 0 ? 2 : 1)) }),
      (t) => Object.assign(t, { [first]: t[second] }),
    ];
    for (const fault of faults) {
      const { ok, firstDivergence } = await verify(
        source,
        editWeights(await quantized(source, scheme), fault),
      );
      expect([ok, firstDivergence?.layer, firstDivergence?.tensor]).toEqual([
        false,
        1,
        "layers.1.experts.0.down.weight",
      ]);
    }
  });

  test("a scale that is not finite, or is absent, is refused by name", async () => {
    const [model, name] = [noisyModel(), `${UP}.${scaleOf(scheme)}`];
    const broken = editWeights(await quantized(model, scheme), (t) => t[name].data.writeFloatLE(Infinity));
    for (const options of [{ to: "hf" }, { to: "hf", dtype: "fp32" }])
      expect(await refused("damaged-file", broken, options)).toContain(UP);
    await rejected("damaged-file", verify(model, broken));
    expect(
      await refused(
        "tensor-mismatch",
        editWeights(broken, (t) => delete t[name]),
      ),
    ).toContain(`${name} is missing`);
  });
});

test.each([
  ["int4", "weight_packed"],
  ["nvfp4", "weight"],
])("swapped nibbles in %s fail at their layer", async (scheme, suffix) => {
  const source = noisyModel();
  const path = editWeights(await quantized(source, scheme), (t) =>
    t[`${UP}.${suffix}`].data.set(t[`${UP}.${suffix}`].data.map((byte) => (byte >> 4) | (byte << 4))),
  );
  expect((await verify(source, path)).firstDivergence).toMatchObject({
    layer: 1,
    tensor: "layers.1.mlp.up.weight",
    op: "mlp",
  });
});

test("other faults that stay within a loose bound fail too", async () => {
  const source = noisyModel();
  const [right, firstOf] = [
    await quantized(source, "int8"),
    async (a: string, b: string) => (await verify(a, b)).firstDivergence,
  ];
  const zeroed = editWeights(await quantized(source, "int8"), (t) => {
    t[`${UP}.weight_packed`].data.fill(128);
    t[`${UP}.weight_scale`] = remade(t[`${UP}.weight_scale`], () => 9);
  });
  expect((await firstOf(source, zeroed))?.detail).toContain("so coarse");
  const nudged = editWeights(await quantized(source, "int8"), (t) =>
    t[`${UP}.weight_packed`].data.writeInt8(t[`${UP}.weight_packed`].data.readInt8(5) ^ 1, 5),
  );
  expect((await firstOf(right, nudged))?.layer).toBe(1);
  const crossed = editWeights(await quantized(source, "int8"), (t) =>
    ["weight_packed", "weight_scale"].map((part) =>
      swap(t, `${UP}.${part}`, `${UP.replace("up", "gate")}.${part}`),
    ),
  );
  expect((await firstOf(source, crossed))?.cause).toBe("halves swapped");
  const rescaled = editWeights(await quantized(source, "fp8"), (t) =>
    t[`${UP}.input_scale`].data.writeFloatLE(1),
  );
  expect((await firstOf(await quantized(source, "fp8"), rescaled))?.detail).toContain("scale of the input");
});

test("--max-kl gates the logits", async () => {
  const source = noisyModel();
  const path = await quantized(source, "int4");
  const { kl } = (await verify(source, path)).execution.logits;
  expect([
    (await verify(source, path, { maxKl: 2 * kl })).ok,
    (await verify(source, path, { maxKl: kl / 2 })).ok,
  ]).toEqual([true, false]);
});

test("a packed source is decoded before it is quantized again", async () => {
  const source = await quantized(noisyModel(), "nvfp4");
  const floats = await converted(source, { to: "hf", dtype: "fp32" });
  expect(digest(await quantized(source, "int8", { verify: true }))).toEqual(
    digest(await quantized(floats.path, "int8")),
  );
});

/** `--quantize int8` writes words, so signed bytes come by way of a graph. */
async function inSignedBytes(model: string): Promise<string> {
  const graph = await converted(model, { to: "onnx", quantize: "int8" });
  return (await converted(graph.path, { to: "hf" })).path;
}

test.each(["fp8", "int8"])("%s is carried into an ONNX graph and back", async (scheme) => {
  const model = noisyModel({ experts: 2 });
  const source = await (scheme === "int8" ? inSignedBytes(model) : quantized(model, scheme));
  const graph = await converted(source, { to: "onnx", verify: true });
  const { weights } = await verify(source, (await converted(graph.path, { to: "hf" })).path);
  expect([graph.ok, weights?.exact]).toEqual([true, weights?.tensors]);
});

test("codes that a target cannot hold as they are, and the iterator, name --dtype", async () => {
  const source = await quantized(noisyModel(), "int4");
  expect(await refused("unsupported", source, { to: "onnx" })).toMatch(/--dtype.*--quantize/);
  expect(await rejected("unsupported", tensors(source, { to: "hf" }).next())).toContain("--dtype");
});

describe("a calibrated method is judged by execution", () => {
  /** AWQ's layout at 4 bits and groups of 32, for weights that are multiplied by `move` first. */
  function packAwq(folder: string, move: (name: string, col: number) => number) {
    const int32 = (shape: number[], words: Int32Array): Raw => ({
      dtype: "I32",
      shape,
      data: Buffer.from(words.buffer),
    });
    editJson(join(folder, "config.json"), {
      quantization_config: {
        quant_method: "awq",
        bits: 4,
        group_size: 32,
        version: "GEMM",
        zero_point: true,
      },
    });
    return editWeights(folder, (t) => {
      for (const [
        name,
        {
          shape: [rows, cols = 1],
          data,
        },
      ] of Object.entries(t)) {
        const values = floatsOf(data).map((x, i) => x * move(name, cols === 1 ? i : i % cols));
        if (!name.includes("_proj")) {
          t[name] = rawOf(t[name].shape, values);
          continue;
        }
        const [words, scale, module] = [
          new Int32Array((rows * cols) / 8),
          Math.max(...values.map(Math.abs)) / 7,
          name.slice(0, -7),
        ];
        for (const [i, x] of values.entries()) {
          const row = Math.floor(i / cols);
          words[((i % cols) * rows) / 8 + (row >> 3)] |=
            (Math.round(x / scale) + 8) << (4 * [0, 4, 1, 5, 2, 6, 3, 7][row % 8]);
        }
        delete t[name];
        t[`${module}.qweight`] = int32([cols, rows / 8], words);
        t[`${module}.qzeros`] = int32(
          [cols / 32, rows / 8],
          new Int32Array((cols * rows) / 256).fill(0x88888888),
        );
        t[`${module}.scales`] = rawOf([cols / 32, rows], Array((cols * rows) / 32).fill(scale));
      }
    });
  }
  const smoothed = (name: string, col: number) =>
    col % 2 ? 1 : /post_attention/.test(name) ? 1 / 1.5 : /(gate|up)_proj/.test(name) ? 1.5 : 1;

  test("weights that were moved pass, and a broken model does not", async () => {
    const [source, honest] = [noisyModel(), packAwq(noisyModel(), smoothed)];
    expect(await verify(source, honest)).toMatchObject({
      ok: true,
      weights: { moved: 6 },
      execution: { tolerance: { step: null, kl: 0.25 } },
    });
    expect(
      (
        await verify(
          source,
          packAwq(noisyModel(), (name) => (name.includes("down_proj") ? -3 : 1)),
        )
      ).ok,
    ).toBe(false);
    expect(
      (
        await verify(
          source,
          packAwq(noisyModel(), (name) => (name.includes("lm_head") ? 1.01 : 1)),
        )
      ).firstDivergence?.tensor,
    ).toBe("head.weight");
    await rejected("cannot-run", verify(source, honest, { run: false }));
  });

  test("it is carried bit for bit", async () => {
    const source = packAwq(noisyModel(), smoothed);
    expect(bitsOf((await converted(source, { to: "hf", verify: true })).path)).toEqual(bitsOf(source));
  });
});

test("a scale without its weight, a misshapen one, FP8 without a config and an unknown method are refused", async () => {
  const make = () => quantized(noisyModel(), "fp8-block");
  const scale = `${UP}.weight_scale_inv`;
  const floatWeight = editWeights(await make(), (t) =>
    Object.assign(t, { [`${UP}.weight`]: weightsOf(noisyModel())[`${UP}.weight`] }),
  );
  expect(await refused("tensor-mismatch", floatWeight)).toContain(`${scale} has no quantized weight`);
  expect(
    await refused(
      "tensor-mismatch",
      editWeights(await make(), (t) => Object.assign(t, { [scale]: rawOf([1, 1], [1]) })),
    ),
  ).toContain("needs [2, 1]");
  const path = await make();
  configure(path, { quant_method: "bitsandbytes" });
  expect(await refused("unsupported", path)).toContain('"bitsandbytes"');
  editJson(join(path, "config.json"), { quantization_config: undefined });
  expect(await refused("tensor-mismatch", path)).toContain("is fp8_e4m3");
});
