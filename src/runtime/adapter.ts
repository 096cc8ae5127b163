// Where a format keeps its weights, and how its own framework applies them.
import { cached } from "../base/collections.js";
import { present } from "../base/errors.js";
import { band, type Matrix } from "../layout/matrix.js";
import type { LogicalModel, LogicalTensor, Role } from "../model/roles.js";
import type { ModelSpec } from "../model/spec.js";
import type { DenseOps, Module, Norm } from "./ops.js";

export type TableRole = Extract<Role, `${"" | "encoder."}${"embedding" | "positions"}` | "head">;
export type NormRole = Extract<Role, `${string}_norm`>;
/** What has no input, or is too small to split. */
export type SmallRole = Extract<
  Role,
  "router" | "choice_bias" | "shared_gate" | `attention.${"sinks" | "relative_bias"}`
>;
/** The linear layers whose whole output is needed before the next step. */
export type ProjectionRole = Extract<
  Role,
  "attention.q" | `attention.${string}_${"down" | "up"}` | "mtp.projection" | `cross.${string}`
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
  readonly headBias?: Matrix | undefined;
  norm(role: NormRole, layer: number): Norm;
  small(role: SmallRole, layer: number): Module;
  project<T>(ops: DenseOps<T>, x: T, role: ProjectionRole, layer: number): T;
  /** Not under latent attention. */
  qkv<T>(ops: DenseOps<T>, x: T, layer: number): { q: T; k: T; v: T };
  attentionOut<T>(ops: DenseOps<T>, x: T, layer: number): T;
  feedForward<T>(ops: DenseOps<T>, x: T, layer: number, steps: FeedForward<T>): T;
}

/** Some rows of the output head. By default, those of the real tokens. */
export function headOf(model: Adapter, row = 0, rows = model.spec.vocab): Module {
  return {
    weight: band(model.table("head"), row, rows),
    bias: model.headBias && band(model.headBias, row, rows),
  };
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
  const headBias = model.tensor("head", "bias");
  return {
    spec: model.spec,
    headBias: headBias && matrixOf(headBias),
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
