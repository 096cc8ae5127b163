// The ONNX export, run in onnxruntime-node. tests/interop/ has the judges in Python.
import { readdirSync, readFileSync, truncateSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { describe, expect, test } from "vitest";
import { decodeModel, encodeModel } from "../src/containers/onnx/proto.js";
import { generate, verify } from "../src/index.js";
import { digest, fixture, fresh } from "./support/files.js";
import { bitsOf, variantOf, weightsOf } from "./support/hf.js";
import { converted, packageCopy, refused } from "./support/run.js";
import { FAMILIES, logitsOf, rejected } from "./support/verify.js";

const LLAMA = fixture("hf/llama");
const exported = async (source: string, options = {}) =>
  (await converted(source, { to: "onnx", ...options })).path;

function editGraph(folder: string, edit: (model) => void) {
  const path = join(folder, "model.onnx");
  const model = decodeModel(readFileSync(path), path);
  edit(model);
  writeFileSync(path, encodeModel(model));
}

test.each(FAMILIES)(
  "%s runs with transformers' logits in each type, and comes back exact",
  async (family) => {
    const source = fixture(`hf/${family}`);
    for (const dtype of ["fp32", "bf16", "fp16"]) {
      const path = await exported(source, { dtype });
      const { ok, graph } = await verify(path, source, { reference: logitsOf(family) });
      expect([ok, graph?.steps.slice(-2).map(({ op }) => op), graph?.engine.includes("widened")]).toEqual([
        true,
        ["prefill", "cached step"],
        dtype === "bf16",
      ]);
      if (dtype === "fp32")
        expect(bitsOf((await converted(path, { to: "hf" })).path)).toEqual(bitsOf(source));
    }
  },
);

test("the graph and its weights are the same bytes from any source", async () => {
  const shards = await converted(fixture("hf/mixtral"), { to: "megatron-torch", tp: 2, pp: 2, ep: 2 });
  const [direct, indirect] = [
    digest(await exported(fixture("hf/mixtral"))),
    digest(await exported(shards.path)),
  ];
  expect(indirect).toEqual(direct);
  expect(Object.keys(direct)).toEqual([
    "config.json",
    "generation_config.json",
    "model.onnx",
    "model.onnx_data",
    "shardsmith_manifest.json",
  ]);
});

test("tensors of several types keep them", async () => {
  const narrow = await converted(fixture("hf/qwen3"), { to: "hf", dtype: "fp16" });
  const mixed = variantOf("qwen3", {}, (t) => {
    for (const [name, raw] of Object.entries(weightsOf(narrow.path)))
      if (!/norm|embed|layers\.1\./.test(name)) t[name] = raw;
  });
  const path = await exported(mixed, { verify: true });
  expect(bitsOf((await converted(path, { to: "hf" })).path)).toEqual(bitsOf(mixed));
});

test("generate runs the graph", async () => {
  const options = { prompt: "the shards of a model", maxNewTokens: 12 };
  expect(await generate(await exported(LLAMA), options)).toMatchObject({
    tokens: (await generate(LLAMA, options)).tokens,
    device: { name: expect.stringContaining("onnxruntime") },
  });
});

test("dynamic RoPE verifies on a reference that is longer than the context", async () => {
  const set = {
    rope_parameters: { rope_type: "dynamic", factor: 4, rope_theta: 10000 },
    max_position_embeddings: 8,
  };
  const { graph } = await verify(await exported(LLAMA, { set }), undefined, { reference: logitsOf("llama") });
  expect(graph).toMatchObject({ ok: true, tokens: 8 });
});

describe("verify finds", () => {
  test("a changed weight", async () => {
    const path = await exported(LLAMA);
    const { initializer } = decodeModel(readFileSync(join(path, "model.onnx")), "model.onnx").graph;
    const { externalData } = initializer.find(({ name }) => name === "decoder.layers.2.mlp.up.weight");
    const data = readFileSync(join(path, "model.onnx_data"));
    data.writeFloatLE(3, Number(externalData.find(({ key }) => key === "offset").value));
    writeFileSync(join(path, "model.onnx_data"), data);
    expect((await verify(LLAMA, path)).firstDivergence).toMatchObject({
      layer: 2,
      tensor: "layers.2.mlp.up.weight",
    });
  });

  test("a node with the wrong weight, which the weights do not show", async () => {
    const path = await exported(LLAMA);
    editGraph(path, ({ graph }) => {
      graph.node.find(({ input }) => input[1] === "decoder.layers.2.attention.v.weight").input[1] =
        "decoder.layers.1.attention.v.weight";
    });
    expect(await verify(LLAMA, path)).toMatchObject({
      ok: false,
      weights: { ok: true },
      firstDivergence: { layer: 2, check: "graph", op: "cached values" },
    });
  });

  test("a fault that only a step over the cache shows", async () => {
    const path = await exported(LLAMA);
    editGraph(path, ({ graph }) =>
      graph.node.find(({ output }) => output[0] === "present.3.value").input.reverse(),
    );
    const { ok, graph } = await verify(LLAMA, path);
    expect([ok, ...graph.steps.slice(-2).map((step) => step.ok)]).toEqual([false, true, false]);
  });
});

describe("status 2", () => {
  test("a parallel layout", async () => {
    expect(await refused("bad-layout", LLAMA, { to: "onnx", tp: 2 })).toContain("--to trtllm");
  });

  test("a graph of another producer, a cut one, and cut weights", async () => {
    const [foreign, cutGraph, cutData] = [
      await exported(LLAMA),
      await exported(LLAMA),
      await exported(LLAMA),
    ];
    editGraph(foreign, (model) => Object.assign(model, { producerName: "pytorch" }));
    truncateSync(join(cutGraph, "model.onnx"), 999);
    truncateSync(join(cutData, "model.onnx_data"), 999);
    await refused("unsupported", foreign);
    await refused("damaged-file", cutGraph);
    expect(await refused("damaged-file", cutData)).toContain("model.onnx_data is truncated");
  });

  test("weights that lie outside the folder", async () => {
    const [path, other] = [await exported(LLAMA), await exported(LLAMA)];
    editGraph(path, ({ graph }) =>
      Object.assign(graph.initializer[0].externalData[0], {
        value: join("../..", other.split("/").slice(-2).join("/"), "model.onnx_data"),
      }),
    );
    expect(await refused("damaged-file", path)).toContain("outside");
  });

  test("a graph that the engine rejects", async () => {
    const path = await exported(LLAMA);
    editGraph(path, ({ graph }) => Object.assign(graph.node[5], { opType: "NoSuchOperator" }));
    expect(await rejected("cannot-run", verify(LLAMA, path))).toContain("NoSuchOperator");
  });

  test("without onnxruntime-node, an export works and a run says how to get it", () => {
    const [{ run }, path, gated] = [packageCopy((name) => !name.startsWith("onnx")), fresh(), fresh()];
    expect([
      run("convert", LLAMA, path, "--to", "onnx").status,
      run("verify", LLAMA, path, "--no-run").status,
    ]).toEqual([0, 0]);
    for (const refusal of [
      run("verify", LLAMA, path),
      run("convert", LLAMA, gated, "--to", "onnx", "--verify"),
    ]) {
      expect(refusal).toMatchObject({
        status: 2,
        stderr: expect.stringContaining("npm install --ignore-scripts onnxruntime-node"),
      });
    }
    expect(readdirSync(dirname(gated))).toEqual([]);
  });
});
