// Runs an exported graph in onnxruntime-node, which users install only if they want this.

import { dirname } from "node:path";
import type { InferenceSession, Tensor } from "onnxruntime-node";
import { range } from "../../base/collections.js";
import { fromHalf } from "../../base/dtype.js";
import { messageOf, present, ShardsmithError } from "../../base/errors.js";
import { sameValue } from "../../base/values.js";
import { elementTypeOf, encodeModel, type Model } from "../../containers/onnx/proto.js";
import type { LocalFile } from "../../io/files.js";
import { cachedDim, type ModelSpec } from "../../model/spec.js";
import { layersOf } from "../../model/stacks.js";
import type { Sequence } from "../../runtime/batch.js";
import type { Graph, GraphCall } from "../../runtime/graph.js";
import {
  CACHE_PARTS,
  type CachePart,
  cacheSuffix,
  ENCODER_OUTPUT,
  LOGITS,
  MASK,
  PAST,
  POSITIONS,
  PRESENT,
  SOURCE,
  SOURCE_MASK,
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

export interface GraphFile {
  readonly file: LocalFile;
  readonly model: Model;
}

type Values = Readonly<Record<string, Tensor>>;

interface Loaded {
  /** Takes the values that it has inputs for. */
  run(values: Values): Promise<Values>;
  readonly isWidened: boolean;
  readonly session: InferenceSession;
}

const typeOf = ({ graph }: Model): string | undefined =>
  elementTypeOf(graph?.output?.[0]?.type?.tensorType?.elemType);

async function load(ort: Library, { file, model }: GraphFile, threads: number): Promise<Loaded> {
  const hasFp4 = model.graph?.initializer?.some(({ dataType }) => elementTypeOf(dataType) === "fp4");
  const wide = typeOf(model) === "bf16" ? widened(model) : model;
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
  const run = (values: Values): Promise<Values> => {
    const inputs = Object.entries(values).filter(([name]) => session.inputNames.includes(name));
    return inEngine(file, () => session.run(Object.fromEntries(inputs), { logSeverityLevel: FATAL_ONLY }));
  };
  return { run, isWidened: runnable !== model, session };
}

/** `files` are in the order of `graphKinds`. */
export async function openInOnnxRuntime(
  files: readonly GraphFile[],
  spec: ModelSpec,
  threads: number,
): Promise<Graph> {
  const ort = await loadLibrary();
  const graphs: Loaded[] = [];
  for (const file of files) graphs.push(await load(ort, file, threads));
  const opening = present(graphs[0]);
  const [, first = opening, later = opening] = graphs;
  const isHalf = typeOf(present(files[0]).model) === "fp16";
  const row = (values: Sequence): Tensor =>
    new ort.Tensor("int64", BigInt64Array.from(values, BigInt), [1, values.length]);
  const ones = (count: number): Tensor => row(Array(count).fill(1));

  const callAfter =
    (past: number, known: Values): GraphCall =>
    async (tokens) => {
      const total = past + tokens.length;
      const inputs = {
        [TOKENS]: row(tokens),
        [MASK]: ones(total),
        [POSITIONS]: row(range(tokens.length, past)),
      };
      const found = await (past === 0 ? first : later).run({ ...known, ...inputs });
      const cache = Object.entries(found).map(([name, tensor]) => [name.replace(PRESENT, PAST), tensor]);
      const added = (layer: number, part: CachePart): Float32Array => {
        const size = cachedDim(spec, part);
        const all = floatsOf(found, PRESENT + cacheSuffix(spec, layer, part), [
          1,
          spec.kv_heads,
          total,
          size,
        ]);
        return tokensFrom(past, all, spec.kv_heads, size);
      };
      const next = callAfter(total, { ...known, ...Object.fromEntries(cache) });
      return { logits: floatsOf(found, LOGITS, [1, tokens.length, spec.vocab]), added, next };
    };

  return {
    engine: `onnxruntime ${ort.env.versions.node}${opening.isWidened ? ", with the weights widened to FP32" : ""}`,
    isHalf,
    async start(source) {
      if (!source) return { call: callAfter(0, emptyCache(ort, spec, isHalf)) };
      const mask = ones(source.length);
      const found = await opening.run({ [TOKENS]: row(source), [MASK]: mask });
      const encoded = floatsOf(found, ENCODER_OUTPUT, [1, source.length, spec.hidden]);
      return {
        call: callAfter(0, { [SOURCE]: present(found[ENCODER_OUTPUT]), [SOURCE_MASK]: mask }),
        encoded,
      };
    },
    async close() {
      for (const { session } of graphs) await session.release();
    },
  };
}

function emptyCache(ort: Library, spec: ModelSpec, isHalf: boolean): Values {
  const empty = (part: CachePart): Tensor => {
    const shape = [1, spec.kv_heads, 0, cachedDim(spec, part)];
    return isHalf
      ? new ort.Tensor("float16", new Uint16Array(), shape)
      : new ort.Tensor("float32", new Float32Array(), shape);
  };
  return Object.fromEntries(
    layersOf(spec, "decoder").flatMap((layer) =>
      CACHE_PARTS.map((part) => [PAST + cacheSuffix(spec, layer, part), empty(part)]),
    ),
  );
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

function floatsOf(outputs: Values, name: string, shape: number[]): Float32Array {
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
