// Checks number a model's layers through. Their results count from 0 in each stack, as checkpoints do.
import type { ModelSpec } from "../model/spec.js";
import { hasEncoder, numberInStack, stackOf } from "../model/stacks.js";
import type { Divergence, Place, Verification } from "./result.js";

type Finding = Place & { readonly tensor?: string | null; readonly op?: string | null };

const INPUT = /^(encoder\.)?(embedding|(unused_)?positions)/;

/** How far into the forward pass a finding lies, in layers. */
export function depthOf(spec: ModelSpec, { layer, tensor, op }: Finding): number {
  const name = tensor ?? op ?? "";
  if (layer !== null) return layer;
  if (name.startsWith("encoder.")) return INPUT.test(name) ? -1 : spec.encoder_layers - 0.75;
  if (!INPUT.test(name)) return Number.MAX_VALUE;
  return spec.shared_embedding && tensor === "embedding.weight" ? -1 : spec.encoder_layers - 0.5;
}

function placed<T extends Finding>(spec: ModelSpec, finding: T): T {
  const { layer, tensor, op } = finding;
  if (layer !== null) return { ...finding, layer: numberInStack(spec, layer), stack: stackOf(spec, layer) };
  if ((tensor ?? op ?? null) === null) return finding;
  return { ...finding, stack: depthOf(spec, finding) < spec.encoder_layers - 0.5 ? "encoder" : "decoder" };
}

type Findings = Pick<
  Verification,
  "config" | "weights" | "execution" | "graph" | "experts" | "firstDivergence"
>;

/** Recorded logits and texts cannot tell in which stack a fault lies. */
const isOfWholeModel = ({ check }: Divergence): boolean => check === "reference" || check === "bleu";

export function byStack<Result extends Findings>(spec: ModelSpec, result: Result): Result {
  if (!hasEncoder(spec)) return result;
  const all = <T extends Finding>(findings: readonly T[]): T[] => findings.map((one) => placed(spec, one));
  const { config, weights, execution, graph, experts, firstDivergence: first } = result;
  return {
    ...result,
    config: config && { ...config, differences: all(config.differences) },
    weights: weights && { ...weights, differences: all(weights.differences) },
    execution: execution && { ...execution, steps: all(execution.steps), layers: all(execution.layers) },
    graph: graph && { ...graph, steps: all(graph.steps) },
    experts: experts && { ...experts, layers: all(experts.layers) },
    firstDivergence: first && !isOfWholeModel(first) ? placed(spec, first) : first,
  };
}

/** Such as `3`, or `encoder 3`. */
export const layerLabel = ({ layer, stack }: Place): string => (stack ? `${stack} ${layer}` : String(layer));

/** Such as `layer 3`, or `encoder layer 3`. */
export const layerName = ({ layer, stack }: Place): string => `${stack ? `${stack} ` : ""}layer ${layer}`;
