// The logical tensors that a spec implies. Each is a matrix [out, in]; a vector is a single column.
import { cached, range, sum } from "../base/collections.js";
import type { ModelSpec } from "./spec.js";

export type Parameter = "weight" | "bias";
export const PARAMETERS: readonly Parameter[] = ["weight", "bias"];

export interface LogicalTensor {
  /** Such as `layers.3.experts.7.gate.weight`. */
  readonly name: string;
  readonly role: Role;
  /** 0 outside the experts. */
  readonly expert: number;
  readonly rows: number;
  readonly cols: number;
  readonly isVector: boolean;
  readonly layer: number | undefined;
}

/** What a role repeats over. */
export type Scope = "model" | "layer" | "expert";

interface Module {
  readonly out: number;
  /** Absent for a norm, whose weight is a vector. */
  readonly in?: number;
  readonly bias: boolean;
}

interface RoleRule {
  readonly scope: Scope;
  /** False where the model, or this layer of it, has no such module. */
  readonly module: (spec: ModelSpec, sparse: boolean) => Module | false;
}

const norm = (s: ModelSpec, out: number): Module => ({ out, bias: s.norm === "layer" });
const linear = (out: number, input: number, bias = false): Module => ({ out, in: input, bias });
const role = (scope: Scope, module: RoleRule["module"]): RoleRule => ({ scope, module });

const ROLE_RULES = {
  embedding: role("model", (s) => linear(s.vocab, s.hidden)),
  positions: role("model", (s) => s.positions === "learned" && linear(s.context, s.hidden)),
  attention_norm: role("layer", (s) => norm(s, s.hidden)),
  "attention.q": role("layer", (s) => linear(s.heads * s.head_dim, s.hidden, s.qkv_bias)),
  "attention.k": role("layer", (s) => linear(s.kv_heads * s.head_dim, s.hidden, s.qkv_bias)),
  "attention.v": role("layer", (s) => linear(s.kv_heads * s.head_dim, s.hidden, s.qkv_bias)),
  "attention.q_norm": role("layer", (s) => s.qk_norm && norm(s, s.head_dim)),
  "attention.k_norm": role("layer", (s) => s.qk_norm && norm(s, s.head_dim)),
  "attention.out": role("layer", (s) => linear(s.hidden, s.heads * s.head_dim, s.out_bias)),
  mlp_norm: role("layer", (s) => norm(s, s.hidden)),
  "mlp.gate": role("layer", (s, sparse) => !sparse && s.gated && linear(s.mlp_width, s.hidden, s.mlp_bias)),
  "mlp.up": role("layer", (s, sparse) => !sparse && linear(s.mlp_width, s.hidden, s.mlp_bias)),
  "mlp.down": role("layer", (s, sparse) => !sparse && linear(s.hidden, s.mlp_width, s.mlp_bias)),
  router: role("layer", (s, sparse) => sparse && linear(s.experts, s.hidden)),
  "experts.gate": role(
    "expert",
    (s, sparse) => sparse && s.gated && linear(s.expert_width, s.hidden, s.mlp_bias),
  ),
  "experts.up": role("expert", (s, sparse) => sparse && linear(s.expert_width, s.hidden, s.mlp_bias)),
  "experts.down": role("expert", (s, sparse) => sparse && linear(s.hidden, s.expert_width, s.mlp_bias)),
  final_norm: role("model", (s) => norm(s, s.hidden)),
  head: role("model", (s) => linear(s.vocab, s.hidden)),
} as const;

export type Role = keyof typeof ROLE_RULES;
export const ROLES = Object.keys(ROLE_RULES) as Role[];

export function scopeOf(name: Role): Scope {
  return ROLE_RULES[name].scope;
}

/** A spec and its tensors. A tensor is the same object whenever it is asked for. */
export class LogicalModel {
  private readonly byRole = new Map<Role, Map<number, LogicalTensor | undefined>>();

  constructor(readonly spec: ModelSpec) {}

  /** Undefined if the model has no such tensor. A tied head is the embedding itself. */
  tensor(name: Role, parameter: Parameter, layer = 0, expert = 0): LogicalTensor | undefined {
    if (name === "head" && this.spec.tied) return this.tensor("embedding", parameter);
    const scope = scopeOf(name);
    const place = (scope === "model" ? 0 : layer) + (scope === "expert" ? expert * this.spec.layers : 0);
    const known = cached(this.byRole, name, () => new Map());
    return cached(known, 2 * place + PARAMETERS.indexOf(parameter), () =>
      this.make(name, parameter, layer, expert),
    );
  }

  /** Every tensor once, in the order of the forward pass. */
  tensors(): LogicalTensor[] {
    const at = (names: Role[], layer = 0, expert = 0): LogicalTensor[] =>
      names.flatMap((name) =>
        PARAMETERS.flatMap((parameter) => this.tensor(name, parameter, layer, expert) ?? []),
      );
    const inScope = (scope: Scope): Role[] => ROLES.filter((name) => scopeOf(name) === scope);
    const [layerRoles, expertRoles] = [inScope("layer"), inScope("expert")];
    const layers = range(this.spec.layers).flatMap((layer) => [
      ...at(layerRoles, layer),
      ...range(this.spec.experts).flatMap((expert) => at(expertRoles, layer, expert)),
    ]);
    return [...new Set([...at(INPUT_ROLES), ...layers, ...at(OUTPUT_ROLES)])];
  }

  parameterCount(): number {
    return sum(this.tensors().map((tensor) => tensor.rows * tensor.cols));
  }

  private make(name: Role, parameter: Parameter, layer: number, expert: number): LogicalTensor | undefined {
    const scope = scopeOf(name);
    const module = ROLE_RULES[name].module(this.spec, this.spec.sparse[layer] ?? false);
    if (!module || (parameter === "bias" && !module.bias)) return undefined;
    const cols = parameter === "weight" ? module.in : undefined;
    const path =
      scope === "model" ? name : `layers.${layer}.${name.replace("experts.", `experts.${expert}.`)}`;
    return {
      name: `${path}.${parameter}`,
      role: name,
      expert: scope === "expert" ? expert : 0,
      rows: module.out,
      cols: cols ?? 1,
      isVector: cols === undefined,
      layer: scope === "model" ? undefined : layer,
    };
  }
}

/** The roles outside the layers, by the end of the pipeline that holds them. */
export const INPUT_ROLES: Role[] = ["embedding", "positions"];
export const OUTPUT_ROLES: Role[] = ["final_norm", "head"];
