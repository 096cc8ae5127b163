// Runs an exported graph in onnxruntime-node, which users install only if they want this.

import { dirname } from "node:path";
import type { InferenceSession, Tensor } from "onnxruntime-node";
import { range } from "../../base/collections.js";
import { fromHalf } from "../../base/dtype.js";
import { messageOf, ShardsmithError } from "../../base/errors.js";
import { sameValue } from "../../base/values.js";
import { elementTypeOf, encodeModel, type Model } from "../../containers/onnx/proto.js";
import type { LocalFile } from "../../io/files.js";
import { cachedDim, type ModelSpec } from "../../model/spec.js";
import type { Sequence } from "../../runtime/batch.js";
import type { Graph, GraphOutput } from "../../runtime/graph.js";
import {
  CACHE_PARTS,
  type CachePart,
  LOGITS,
  MASK,
  POSITIONS,
  pastName,
  presentName,
  TOKENS,
} from "./names.js";
import { widened, withoutFp4 } from "./widen.js";

type Library = typeof import("onnxruntime-node");

export async function loadLibrary(): Promise<Library> {
  process.env.ORT_DISABLE_TELEMETRY ??= "1";
  try {
    return await import("onnxruntime-node");
  } catch (error) {
    throw new ShardsmithError(
      "cannot-run",
      `An ONNX graph is run in onnxruntime-node, which does not load (${messageOf(error).split("\n")[0]}). Install it beside ` +
        "shardsmith with `npm install --ignore-scripts onnxruntime-node`, adding -g if shardsmith is global.",
    );
  }
}

async function inEngine<T>(file: LocalFile, action: () => Promise<T>): Promise<T> {
  try {
    return await action();
  } catch (error) {
    throw new ShardsmithError("cannot-run", `onnxruntime cannot run ${file.name}: ${messageOf(error)}`);
  }
}

const FATAL_ONLY = 4; // Its errors are thrown too, and the library prints nothing.

export async function openInOnnxRuntime(
  file: LocalFile,
  model: Model,
  spec: ModelSpec,
  threads: number,
): Promise<Graph> {
  const ort = await loadLibrary();
  const stored = elementTypeOf(
    model.graph?.output?.find(({ name }) => name === LOGITS)?.type?.tensorType?.elemType,
  );
  const hasFp4 = model.graph?.initializer?.some(({ dataType }) => elementTypeOf(dataType) === "fp4");
  const wide = stored === "bf16" ? widened(model) : model;
  const runnable = hasFp4 ? withoutFp4(wide) : wide;
  // Its fused integer products round the activations too, which the graph does not ask for.
  const extra = {
    session: { model_external_initializers_file_folder_path: dirname(file.path), disable_quant_qdq: "1" },
  };
  const options = { intraOpNumThreads: threads, logSeverityLevel: FATAL_ONLY, extra } as const;
  const session = await inEngine(file, () =>
    runnable === model
      ? ort.InferenceSession.create(file.path, options)
      : ort.InferenceSession.create(encodeModel(runnable), options),
  );
  const empty = (part: CachePart): Tensor => {
    const shape = [1, spec.kv_heads, 0, cachedDim(spec, part)];
    return stored === "fp16"
      ? new ort.Tensor("float16", new Uint16Array(), shape)
      : new ort.Tensor("float32", new Float32Array(), shape);
  };
  return {
    engine: `onnxruntime ${ort.env.versions.node}${runnable === model ? "" : ", with the weights widened to FP32"}`,
    isHalf: stored === "fp16",
    start() {
      const call = sequenceIn(ort, session, spec, empty);
      return (tokens) => inEngine(file, () => call(tokens));
    },
    close: () => session.release(),
  };
}

function sequenceIn(
  ort: Library,
  session: InferenceSession,
  spec: ModelSpec,
  empty: (part: CachePart) => Tensor,
): (tokens: Sequence) => Promise<GraphOutput> {
  const row = (values: readonly number[]): Tensor =>
    new ort.Tensor("int64", BigInt64Array.from(values, BigInt), [1, values.length]);
  let past = 0;
  let outputs: InferenceSession.ReturnType = {};
  return async (tokens) => {
    const [before, total] = [past, past + tokens.length];
    const cache = range(spec.layers).flatMap((layer) =>
      CACHE_PARTS.map((part) => [pastName(layer, part), outputs[presentName(layer, part)] ?? empty(part)]),
    );
    const inputs = {
      [TOKENS]: row(tokens),
      [MASK]: row(Array(total).fill(1)),
      [POSITIONS]: row(range(tokens.length, before)),
    };
    const found = await session.run(
      { ...inputs, ...Object.fromEntries(cache) },
      { logSeverityLevel: FATAL_ONLY },
    );
    [outputs, past] = [found, total];
    const added = (layer: number, part: CachePart): Float32Array =>
      tokensFrom(
        before,
        floatsOf(found, presentName(layer, part), [1, spec.kv_heads, total, cachedDim(spec, part)]),
        spec.kv_heads,
        cachedDim(spec, part),
      );
    return { logits: floatsOf(found, LOGITS, [1, tokens.length, spec.vocab]), added };
  };
}

/** From [heads, tokens, size] to [tokens from `first` on, heads × size]. */
function tokensFrom(first: number, cache: Float32Array, heads: number, size: number): Float32Array {
  const total = cache.length / (heads * size);
  const rows = new Float32Array((total - first) * heads * size);
  for (const token of range(total - first, first)) {
    for (const head of range(heads)) {
      const from = (head * total + token) * size;
      rows.set(cache.subarray(from, from + size), ((token - first) * heads + head) * size);
    }
  }
  return rows;
}

function floatsOf(outputs: InferenceSession.ReturnType, name: string, shape: number[]): Float32Array {
  const tensor = outputs[name];
  if (!tensor || !sameValue([...tensor.dims], shape)) {
    throw new ShardsmithError(
      "cannot-run",
      `The graph's ${name} is not [${shape.join(", ")}], as its config implies.`,
    );
  }
  // Node has no Float16Array before version 24, and there onnxruntime gives the bits.
  const { data } = tensor;
  if (data instanceof Float32Array) return data;
  return data instanceof Uint16Array
    ? Float32Array.from(data, fromHalf)
    : Float32Array.from(data as ArrayLike<number>);
}
