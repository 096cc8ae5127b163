// onnxruntime has no BF16 matmul and no FP4 on a CPU, so such a graph is checked as the same graph in wider types.
import { GraphBuilder } from "../../containers/onnx/builder.js";
import {
  ELEMENT_TYPES,
  type Initializer,
  type Model,
  type Node,
  type ValueInfo,
} from "../../containers/onnx/proto.js";

const { bf16: NARROW, fp32: WIDE } = ELEMENT_TYPES;

/** Weights stay in their file, and a Cast behind each takes over its name. */
export function widened(model: Model): Model {
  const { node, initializer, input, output } = model.graph ?? {};
  const casts = new GraphBuilder();
  casts.scope = "/widen";
  const renamed = (initializer ?? []).map((weight) => {
    if (weight.dataType !== NARROW) return weight;
    const name = `${weight.name}/bf16`;
    casts.output(String(weight.name), "Cast", [name], { to: WIDE });
    return { ...weight, name };
  });
  const graph = {
    ...model.graph,
    node: [...casts.nodes, ...(node ?? []).map(widenedNode)],
    initializer: renamed,
    input: input?.map(widenedValue),
    output: output?.map(widenedValue),
    valueInfo: [],
  };
  return { ...model, graph };
}

/** Twice the value of each E2M1 code, indexed by that code as a signed nibble, which Gather counts from the end. */
const DOUBLED_E2M1 = [0, 1, 2, 3, 4, 6, 8, 12, 0, -1, -2, -3, -4, -6, -8, -12];

/** FP4 codes are read as INT4 and looked up as INT8, under halved scales. */
export function withoutFp4(model: Model): Model {
  const { node, initializer } = model.graph ?? {};
  const isFp4 = ({ dataType }: Initializer): boolean => dataType === ELEMENT_TYPES.fp4;
  const codes = new Set(initializer?.filter(isFp4).map(({ name }) => name));
  const g = new GraphBuilder("/fp4");
  g.scope = "/fp4";
  const nodes = (node ?? []).flatMap((one) => {
    const [data = "", scales = ""] = one.input ?? [];
    if (one.opType !== "DequantizeLinear" || !codes.has(data)) return [one];
    const known = g.nodes.length;
    const indices = g.cast(g.op("DequantizeLinear", [data, g.floats(1)]), "fp32", "int32");
    const input = [
      g.op("Gather", [g.bytes("int8", DOUBLED_E2M1), indices]),
      g.op("Mul", [scales, g.floats(0.5)]),
    ];
    return [...g.nodes.slice(known), { ...one, input }];
  });
  const retyped = (initializer ?? []).map((one) =>
    isFp4(one) ? { ...one, dataType: ELEMENT_TYPES.int4 } : one,
  );
  return { ...model, graph: { ...model.graph, node: nodes, initializer: [...retyped, ...g.constants] } };
}

function widenedNode(node: Node): Node {
  if (node.opType !== "Cast") return node;
  return {
    ...node,
    attribute: node.attribute?.map((one) =>
      one.name === "to" && Number(one.i) === NARROW ? { ...one, i: WIDE } : one,
    ),
  };
}

function widenedValue(value: ValueInfo): ValueInfo {
  const tensorType = value.type?.tensorType;
  return tensorType?.elemType === NARROW
    ? { ...value, type: { tensorType: { ...tensorType, elemType: WIDE } } }
    : value;
}
