// One graph: the runtime's forward pass, recorded between optimum's inputs and outputs.
import type { FloatType } from "../../base/dtype.js";
import { present } from "../../base/errors.js";
import { GraphBuilder, valueInfo } from "../../containers/onnx/builder.js";
import type { Initializer, Model, ValueInfo } from "../../containers/onnx/proto.js";
import type { Matrix } from "../../layout/matrix.js";
import type { LogicalModel, LogicalTensor } from "../../model/roles.js";
import { cachedDim, type ModelSpec } from "../../model/spec.js";
import { layersOf, numberInStack, type Stack } from "../../model/stacks.js";
import { logicalAdapter } from "../../runtime/adapter.js";
import { Forward } from "../../runtime/forward.js";
import { Frame, unflatten } from "./frame.js";
import {
  CACHE_PARTS,
  cacheSuffix,
  ENCODER_OUTPUT,
  type GraphKind,
  LOGITS,
  MASK,
  PAST,
  POSITIONS,
  PRESENT,
  PRODUCER,
  SOURCE,
  SOURCE_MASK,
  TOKENS,
} from "./names.js";
import { type Holder, Recorder } from "./recorder.js";

/** The first opset with Gelu, and the IR version that came with it. */
const [OPSET, IR_VERSION] = [20, 9];

/** It has no weights yet. */
export function recordModel(
  model: LogicalModel,
  kind: GraphKind,
  dtype: FloatType,
  holderOf: (tensor: LogicalTensor) => Holder,
): Model {
  const { spec } = model;
  const holders = new Map<Matrix, Holder>();
  const adapter = logicalAdapter(model, (tensor) => {
    const holder = holderOf(tensor);
    const matrix = { rows: tensor.rows, cols: tensor.cols, dtype: holder.dtype, extents: [] };
    holders.set(matrix, holder);
    return matrix;
  });
  const g = new GraphBuilder();
  const ops = new Recorder(g, new Frame(g, spec, kind), dtype, (matrix) => present(holders.get(matrix)));
  const stack = kind === "encoder" ? "encoder" : "decoder";
  // Later steps have the source's keys and values, and never ask for it.
  const encoded =
    kind === "first" ? { name: g.reshape(SOURCE, [-1, spec.hidden]), width: spec.hidden } : undefined;
  const hidden = new Forward(ops, adapter, stack, encoded).hiddenStates((layer) => {
    g.scope = `/layers.${numberInStack(spec, layer)}`;
    return undefined;
  });
  g.scope = "";
  const last =
    kind === "encoder"
      ? hidden
      : ops.linear(hidden, { weight: adapter.table("head"), bias: adapter.headBias });
  g.output(kind === "encoder" ? ENCODER_OUTPUT : LOGITS, "Reshape", [last.name, unflatten(g, [last.width])]);
  return {
    irVersion: IR_VERSION,
    opsetImport: [{ domain: "", version: OPSET }],
    producerName: PRODUCER,
    graph: { name: stack, node: g.nodes, initializer: g.constants, ...signatureOf(spec, kind, dtype) },
  };
}

/** Each graph gets the weights that it uses. Those that none uses go with the first, so that they can be read back. */
export function withWeights(models: readonly Model[], weights: readonly Initializer[]): Model[] {
  const used = models.map(({ graph }) => new Set(graph?.node?.flatMap(({ input }) => input ?? [])));
  return models.map((model, i) => {
    const own = weights.filter(({ name }) => {
      const users = used.map((names) => names.has(String(name)));
      return users[i] || (i === 0 && !users.includes(true));
    });
    return {
      ...model,
      graph: { ...model.graph, initializer: [...own, ...(model.graph?.initializer ?? [])] },
    };
  });
}

function signatureOf(
  spec: ModelSpec,
  kind: GraphKind,
  dtype: FloatType,
): Record<"input" | "output", ValueInfo[]> {
  const prefix = kind === "whole" ? "" : "decoder_";
  const [batch, source] = ["batch_size", "encoder_sequence_length"];
  const [length, past] = [`${prefix}sequence_length`, `past_${prefix}sequence_length`];
  const total = `${past} + ${length}`;
  const integers = (name: string, size: string): ValueInfo => valueInfo(name, "int64", [batch, size]);
  const states = (name: string): ValueInfo => valueInfo(name, dtype, [batch, source, spec.hidden]);
  const caches = (start: string, sizes: Partial<Record<Stack, string>>): ValueInfo[] =>
    layersOf(spec, "decoder").flatMap((layer) =>
      (Object.entries(sizes) as [Stack, string][]).flatMap(([of, keys]) =>
        CACHE_PARTS.map((part) =>
          valueInfo(start + cacheSuffix(spec, layer, part, of), dtype, [
            batch,
            spec.kv_heads,
            keys,
            cachedDim(spec, part),
          ]),
        ),
      ),
    );
  const [tokens, logits] = [integers(TOKENS, length), valueInfo(LOGITS, dtype, [batch, length, spec.vocab])];
  switch (kind) {
    case "whole":
      return {
        input: [
          tokens,
          integers(MASK, total),
          integers(POSITIONS, length),
          ...caches(PAST, { decoder: past }),
        ],
        output: [logits, ...caches(PRESENT, { decoder: total })],
      };
    case "encoder":
      return { input: [integers(TOKENS, source), integers(MASK, source)], output: [states(ENCODER_OUTPUT)] };
    case "first":
      return {
        input: [integers(SOURCE_MASK, source), tokens, states(SOURCE)],
        output: [logits, ...caches(PRESENT, { decoder: length, encoder: source })],
      };
    case "later":
      return {
        input: [integers(SOURCE_MASK, source), tokens, ...caches(PAST, { decoder: past, encoder: source })],
        output: [logits, ...caches(PRESENT, { decoder: total })],
      };
  }
}
