// Sources that are quantized already: dequantizing, carrying, verifying, and what is refused.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { tensors, verify } from "../src/index.js";
import { contentOf, digest, editJson, readJson } from "./support/files.js";
import { bitsOf, rawOf, weightsOf } from "./support/hf.js";
import { configure, editWeights, expert, noisyModel, quantized, SCHEMES, UP } from "./support/quantized.js";
import { converted, refused } from "./support/run.js";
import { rejected, remade, swap } from "./support/verify.js";

const SCALES = { "fp8-block": "weight_scale_inv", nvfp4: "weight_scale_2" };
const scaleOf = (scheme: string) => SCALES[scheme] ?? "weight_scale";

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
    expect([ranks.ok, contentOf(back.path)]).toEqual([true, contentOf(direct.path)]);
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
