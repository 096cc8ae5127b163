// The router as plain nodes, in FP32.
import type { GraphBuilder } from "../../containers/onnx/builder.js";
import type { ModelSpec } from "../../model/spec.js";

/** From logits to weights, both [tokens, experts]. An expert that is not chosen has the weight 0. */
export function route(
  g: GraphBuilder,
  logits: string,
  choiceBias: string | undefined,
  spec: ModelSpec,
): string {
  const scores =
    spec.router_score === "sigmoid" ? g.op("Sigmoid", [logits]) : g.op("Softmax", [logits], { axis: 1 });
  const biased = choiceBias ? g.op("Add", [scores, choiceBias]) : scores;
  const [, choices] = topK(g, spec.expert_groups > 1 ? inBestGroups(g, biased, spec) : biased, spec.top_k, 1);
  const top = g.op("GatherElements", [scores, choices], { axis: 1 });
  const total = (): string => g.op("Add", [g.op("ReduceSum", [top, g.integers([1])]), g.floats(1e-20)]);
  const shares = spec.renormalize ? g.op("Div", [top, total()]) : top;
  const weights = spec.routing_scale === 1 ? shares : g.op("Mul", [shares, g.floats(spec.routing_scale)]);
  return g.op("ScatterElements", [zerosLike(g, scores), choices, weights], { axis: 1 });
}

const OUT_OF_REACH = -1e30;

function inBestGroups(g: GraphBuilder, scores: string, spec: ModelSpec): string {
  const { experts, expert_groups: groups } = spec;
  const grouped = g.reshape(scores, [-1, groups, experts / groups]);
  const ratings = g.op("ReduceSum", [topK(g, grouped, spec.group_rating, 2)[0], g.integers([2])]);
  const [best, kept] = topK(g, ratings, spec.top_groups, 1);
  const penalties = g.op("Add", [zerosLike(g, ratings), g.floats(OUT_OF_REACH)]);
  const lifted = g.op("ScatterElements", [penalties, kept, zerosLike(g, best)], { axis: 1 });
  return g.reshape(g.op("Add", [grouped, lifted]), [-1, experts]);
}

function topK(g: GraphBuilder, x: string, count: number, axis: number): [values: string, indices: string] {
  const [values = "", indices = ""] = g.multiple("TopK", [x, g.integers([count])], { axis }, 2);
  return [values, indices];
}

const zerosLike = (g: GraphBuilder, x: string): string => g.op("Mul", [x, g.floats(0)]);
