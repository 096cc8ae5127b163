// Where a format keeps its weights, and how its own framework applies them.
import { cached } from "../base/collections.js";
import { present } from "../base/errors.js";
import type { Matrix } from "../layout/matrix.js";
import type { LogicalModel, LogicalTensor, Role } from "../model/roles.js";
import type { ModelSpec } from "../model/spec.js";
import type { DenseOps, Module, Norm } from "./ops.js";

export type TableRole = Extract<Role, "embedding" | "positions" | "head">;
export type NormRole = Extract<Role, `${string}_norm`>;
/** What has no input, or is too small to split. */
export type SmallRole = Extract<Role, "router" | "choice_bias" | "shared_gate" | "attention.sinks">;
/** The linear layers whose whole output is needed before the next step. */
export type ProjectionRole = Extract<
  Role,
  "attention.q" | `attention.${string}_${"down" | "up"}` | "mtp.projection"
>;

/** An MLP and a layer of experts are the same steps, with another kind of product. */
export interface FeedForward<T> {
  readonly kind: "mlp" | "experts" | "shared";
  /** Multiplies each row by its expert's module. An MLP is expert 0. */
  multiply(x: T, moduleOf: (expert: number) => Module): T;
  activate(gate: T | undefined, up: T): T;
}

/** Asked twice, it gives the same Matrix objects, so that a device can keep them. */
export interface Adapter {
  readonly spec: ModelSpec;
  /** It may have rows of padding. */
  table(role: TableRole): Matrix;
  norm(role: NormRole, layer: number): Norm;
  small(role: SmallRole, layer: number): Module;
  project<T>(ops: DenseOps<T>, x: T, role: ProjectionRole, layer: number): T;
  /** Not under latent attention. */
  qkv<T>(ops: DenseOps<T>, x: T, layer: number): { q: T; k: T; v: T };
  attentionOut<T>(ops: DenseOps<T>, x: T, layer: number): T;
  feedForward<T>(ops: DenseOps<T>, x: T, layer: number, steps: FeedForward<T>): T;
}

/** Runs the logical tensors, for a format whose framework does just that. */
export function logicalAdapter(model: LogicalModel, matrixOf: (tensor: LogicalTensor) => Matrix): Adapter {
  const known = new Map<LogicalTensor, Module>();
  const module = (role: Role, layer = 0, expert = 0): Module => {
    const weight = present(model.tensor(role, "weight", layer, expert));
    return cached(known, weight, () => {
      const bias = model.tensor(role, "bias", layer, expert);
      return { weight: matrixOf(weight), bias: bias && matrixOf(bias) };
    });
  };
  return {
    spec: model.spec,
    table: (role) => module(role).weight,
    norm: module,
    small: module,
    project: (ops, x, role, layer) => ops.linear(x, module(role, layer)),
    qkv: (ops, x, layer) => ({
      q: ops.linear(x, module("attention.q", layer)),
      k: ops.linear(x, module("attention.k", layer)),
      v: ops.linear(x, module("attention.v", layer)),
    }),
    attentionOut: (ops, x, layer) => ops.linear(x, module("attention.out", layer)),
    feedForward(_ops, x, layer, { kind, multiply, activate }) {
      const project = (input: typeof x, part: "gate" | "up" | "down"): typeof x =>
        multiply(input, (expert) => module(`${kind}.${part}`, layer, expert));
      return project(activate(model.spec.gated ? project(x, "gate") : undefined, project(x, "up")), "down");
    },
  };
}
