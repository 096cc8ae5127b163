// onnxruntime has no BF16 matmul on a CPU, so a BF16 graph is checked as the same graph in FP32.
import { GraphBuilder } from "../../containers/onnx/builder.js";
import { ELEMENT_TYPES, type Model, type Node, type ValueInfo } from "../../containers/onnx/proto.js";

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
