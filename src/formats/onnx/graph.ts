// The whole graph: the runtime's forward pass, recorded between optimum's inputs and outputs.
import { range } from "../../base/collections.js";
import type { FloatType } from "../../base/dtype.js";
import { present } from "../../base/errors.js";
import { GraphBuilder, valueInfo } from "../../containers/onnx/builder.js";
import type { Initializer, Model, ValueInfo } from "../../containers/onnx/proto.js";
import type { Matrix } from "../../layout/matrix.js";
import type { LogicalModel, LogicalTensor } from "../../model/roles.js";
import { cachedDim } from "../../model/spec.js";
import { logicalAdapter } from "../../runtime/adapter.js";
import { Forward } from "../../runtime/forward.js";
import { unflatten } from "./attention.js";
import { CACHE_PARTS, LOGITS, MASK, POSITIONS, PRODUCER, pastName, presentName, TOKENS } from "./names.js";
import { type Holder, Recorder } from "./recorder.js";

/** The first opset with Gelu, and the IR version that came with it. */
const [OPSET, IR_VERSION] = [20, 9];

export function recordModel(
  model: LogicalModel,
  dtype: FloatType,
  weights: readonly Initializer[],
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
  const ops = new Recorder(g, dtype, (matrix) => present(holders.get(matrix)));
  const hidden = new Forward(ops, adapter).hiddenStates((layer) => {
    g.scope = `/layers.${layer}`;
    return undefined;
  });
  g.scope = "";
  g.output(LOGITS, "Reshape", [
    ops.linear(hidden, { weight: adapter.table("head") }).name,
    unflatten(g, [spec.vocab]),
  ]);

  const [batch, length, past] = ["batch_size", "sequence_length", "past_sequence_length"];
  const total = `${past} + ${length}`;
  const caches = (nameOf: typeof presentName, keys: string): ValueInfo[] =>
    range(spec.layers).flatMap((layer) =>
      CACHE_PARTS.map((part) =>
        valueInfo(nameOf(layer, part), dtype, [batch, spec.kv_heads, keys, cachedDim(spec, part)]),
      ),
    );
  return {
    irVersion: IR_VERSION,
    opsetImport: [{ domain: "", version: OPSET }],
    producerName: PRODUCER,
    graph: {
      name: "decoder",
      node: g.nodes,
      initializer: [...weights, ...g.constants],
      input: [
        valueInfo(TOKENS, "int64", [batch, length]),
        valueInfo(MASK, "int64", [batch, total]),
        valueInfo(POSITIONS, "int64", [batch, length]),
        ...caches(pastName, past),
      ],
      output: [valueInfo(LOGITS, dtype, [batch, length, spec.vocab]), ...caches(presentName, total)],
    },
  };
}
