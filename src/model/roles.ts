// The logical tensors that a spec implies. Each is a matrix [out, in]; a vector is a single column.
import { cached, range, sum } from "../base/collections.js";
import { hasPositionTable } from "./positions.js";
import { allLayers, cachedDim, layerIs, type ModelSpec } from "./spec.js";
import { hasEncoder, layerSpec, layersOf, numberInStack, type Stack, stackOf, stackSpec } from "./stacks.js";

export type Parameter = "weight" | "bias";
export const PARAMETERS: readonly Parameter[] = ["weight", "bias"];

export interface LogicalTensor {
  /** Such as `layers.3.experts.7.gate.weight`, or `encoder.layers.0.mlp.up.weight` where there are two stacks. */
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
  /** Absent where the weight is a vector. */
  readonly in?: number;
  readonly bias: boolean;
}

interface LayerKind {
  readonly sparse: boolean;
  /** It is for multi-token prediction. */
  readonly ahead: boolean;
  /** It is the first of its stack. */
  readonly first: boolean;
  /** It attends to an encoder's output too. */
  readonly crosses: boolean;
}

interface RoleRule {
  readonly scope: Scope;
  /** False where the model, or this layer of it, has no such module. */
  readonly module: (spec: ModelSpec, layer: LayerKind) => Module | false;
}

const norm = (s: ModelSpec, out: number): Module => ({ out, bias: s.norm === "layer" });
const vector = (out: number): Module => ({ out, bias: false });
const linear = (out: number, input: number, bias = false): Module => ({ out, in: input, bias });
const role = (scope: Scope, module: RoleRule["module"]): RoleRule => ({ scope, module });
const inLayer = (module: RoleRule["module"]): RoleRule => role("layer", module);

/** The three matrices of an MLP. Its width is 0 where there is none. */
function mlp<const Name extends string>(
  name: Name,
  scope: Scope,
  widthOf: (spec: ModelSpec, layer: LayerKind) => number,
): Record<`${Name}.${"gate" | "up" | "down"}`, RoleRule> {
  const part = (module: (spec: ModelSpec, width: number) => Module | false): RoleRule =>
    role(scope, (s, layer) => widthOf(s, layer) > 0 && module(s, widthOf(s, layer)));
  return {
    [`${name}.gate`]: part((s, width) => s.gated && linear(width, s.hidden, s.mlp_bias)),
    [`${name}.up`]: part((s, width) => linear(width, s.hidden, s.mlp_bias)),
    [`${name}.down`]: part((s, width) => linear(s.hidden, width, s.mlp_bias)),
  } as ReturnType<typeof mlp<Name>>;
}

const kvProjection = inLayer(
  (s) => !s.latent_attention && linear(s.kv_heads * s.head_dim, s.hidden, s.qkv_bias),
);
const headNorm = (s: ModelSpec, heads: number): Module =>
  norm(s, s.qk_norm_across_heads ? heads * s.head_dim : s.head_dim);
const postNorm = inLayer((s) => s.post_norms && norm(s, s.hidden));
const mtpNorm = inLayer((s, { ahead }) => ahead && norm(s, s.hidden));
const mtpTable = inLayer((s, { ahead }) => ahead && linear(s.vocab, s.hidden));

const crossKv = inLayer((s, { crosses }) => crosses && linear(s.kv_heads * s.head_dim, s.hidden, s.qkv_bias));

/** What each stack has outside its layers. */
const STACK_RULES = {
  embedding: (s) => linear(s.vocab, s.hidden),
  // The rows of a stored table that come before the first position.
  unused_positions: (s) => s.position_offset > 0 && linear(s.position_offset, s.hidden),
  positions: (s) => hasPositionTable(s) && linear(s.context, s.hidden),
  embedding_norm: (s) => s.embedding_norm && norm(s, s.hidden),
  final_norm: (s) => s.final_norm && norm(s, s.hidden),
} satisfies Record<string, (spec: ModelSpec) => Module | false>;

export type StackRole = keyof typeof STACK_RULES;
const ofDecoder = (name: StackRole): RoleRule => role("model", STACK_RULES[name]);
const ofEncoder = (name: StackRole): RoleRule =>
  role("model", (s) => hasEncoder(s) && STACK_RULES[name](stackSpec(s, "encoder")));

export function roleIn<Name extends StackRole>(stack: Stack, name: Name): Name | `encoder.${Name}` {
  return stack === "encoder" ? `encoder.${name}` : name;
}

const ROLE_RULES = {
  embedding: ofDecoder("embedding"),
  unused_positions: ofDecoder("unused_positions"),
  positions: ofDecoder("positions"),
  embedding_norm: ofDecoder("embedding_norm"),
  "encoder.embedding": ofEncoder("embedding"),
  "encoder.unused_positions": ofEncoder("unused_positions"),
  "encoder.positions": ofEncoder("positions"),
  "encoder.embedding_norm": ofEncoder("embedding_norm"),
  "mtp.embedding": mtpTable,
  "mtp.embedding_norm": mtpNorm,
  "mtp.hidden_norm": mtpNorm,
  "mtp.projection": inLayer((s, { ahead }) => ahead && linear(s.hidden, 2 * s.hidden)),
  attention_norm: inLayer((s) => norm(s, s.hidden)),
  "attention.q": inLayer(
    (s) => s.q_rank === 0 && linear(s.heads * s.head_dim, s.hidden, s.qkv_bias && !s.latent_attention),
  ),
  "attention.k": kvProjection,
  "attention.v": kvProjection,
  "attention.q_down": inLayer((s) => s.q_rank > 0 && linear(s.q_rank, s.hidden, s.qkv_bias)),
  // The latent, then the rotary part of the key, which all heads share.
  "attention.kv_down": inLayer(
    (s) => s.latent_attention && linear(s.kv_rank + s.rope_dim, s.hidden, s.qkv_bias),
  ),
  "attention.q_norm": inLayer(
    (s) => s.qk_norm && (s.latent_attention ? s.q_rank > 0 && norm(s, s.q_rank) : headNorm(s, s.heads)),
  ),
  "attention.k_norm": inLayer((s) => s.qk_norm && !s.latent_attention && headNorm(s, s.kv_heads)),
  "attention.kv_norm": inLayer((s) => s.qk_norm && s.latent_attention && norm(s, s.kv_rank)),
  "attention.q_up": inLayer((s) => s.q_rank > 0 && linear(s.heads * s.head_dim, s.q_rank)),
  // For each head, the rest of its key and then its value.
  "attention.kv_up": inLayer(
    (s) => s.latent_attention && linear(s.heads * (s.head_dim - s.rope_dim + s.value_dim), s.kv_rank),
  ),
  "attention.sinks": inLayer((s) => s.sinks && vector(s.heads)),
  // All layers of a stack use that of the first.
  "attention.relative_bias": inLayer(
    (s, { first }) => first && s.positions === "relative" && linear(s.relative_buckets, s.heads),
  ),
  "attention.out": inLayer((s) => linear(s.hidden, s.heads * cachedDim(s, "value"), s.out_bias)),
  attention_post_norm: postNorm,
  cross_norm: inLayer((s, { crosses }) => crosses && norm(s, s.hidden)),
  "cross.q": inLayer((s, { crosses }) => crosses && linear(s.heads * s.head_dim, s.hidden, s.qkv_bias)),
  "cross.k": crossKv,
  "cross.v": crossKv,
  "cross.out": inLayer((s, { crosses }) => crosses && linear(s.hidden, s.heads * s.head_dim, s.out_bias)),
  mlp_norm: inLayer((s) => norm(s, s.hidden)),
  ...mlp("mlp", "layer", (s, { sparse }) => (sparse ? 0 : s.mlp_width)),
  router: inLayer((s, { sparse }) => sparse && linear(s.experts, s.hidden, s.router_bias)),
  choice_bias: inLayer((s, { sparse }) => sparse && s.choice_bias && vector(s.experts)),
  ...mlp("experts", "expert", (s, { sparse }) => (sparse ? s.expert_width : 0)),
  ...mlp("shared", "layer", (s, { sparse }) => (sparse ? s.shared_width : 0)),
  shared_gate: inLayer((s, { sparse }) => sparse && s.shared_gate && linear(1, s.hidden)),
  mlp_post_norm: postNorm,
  "mtp.final_norm": mtpNorm,
  "mtp.head": mtpTable,
  "encoder.final_norm": ofEncoder("final_norm"),
  final_norm: ofDecoder("final_norm"),
  head: role("model", (s) => linear(s.vocab, s.hidden, s.head_bias)),
} as const;

export type Role = keyof typeof ROLE_RULES;
export const ROLES = Object.keys(ROLE_RULES) as Role[];

/** Roles that are another's tensor, under the name of a copy that some formats keep. */
export const COPIES: Partial<Record<Role, Role>> = { "mtp.embedding": "embedding", "mtp.head": "head" };

/** Whether the model uses the embedding in this tensor's place. */
export function isTied(spec: ModelSpec, name: Role, parameter: Parameter): boolean {
  if (parameter === "bias") return false;
  return name === "head" ? spec.tied : name === "encoder.embedding" && spec.shared_embedding;
}

export const isUnused = ({ role }: LogicalTensor): boolean => role.endsWith("unused_positions");

/** A table of sinusoids follows from the spec, whether or not a checkpoint stores it. */
export function isComputed(spec: ModelSpec, { role }: LogicalTensor): boolean {
  return spec.positions === "sinusoid" && role.endsWith("positions");
}

export function scopeOf(name: Role): Scope {
  return ROLE_RULES[name].scope;
}

export function isNormWeight({ role, name }: LogicalTensor): boolean {
  return role.endsWith("_norm") && name.endsWith(".weight");
}

/** A spec and its tensors. A tensor is the same object whenever it is asked for. */
export class LogicalModel {
  private all: readonly LogicalTensor[] | undefined;

  constructor(
    readonly spec: ModelSpec,
    private readonly byRole = new Map<Role, Map<number, LogicalTensor | undefined>>(),
  ) {}

  /** The form of the norms changes no shape, so both models have the very same tensors. */
  withZeroCentred(zero_centred: boolean): LogicalModel {
    return new LogicalModel({ ...this.spec, zero_centred }, this.byRole);
  }

  /** Undefined if the model has no such tensor. A tied head is the embedding itself. */
  tensor(name: Role, parameter: Parameter, layer = 0, expert = 0): LogicalTensor | undefined {
    if (isTied(this.spec, name, parameter)) return this.tensor("embedding", parameter);
    const scope = scopeOf(name);
    const original = COPIES[name];
    if (original) return this.module(name, layer) ? this.tensor(original, parameter) : undefined;
    const place = (scope === "model" ? 0 : layer) + (scope === "expert" ? expert * allLayers(this.spec) : 0);
    const known = cached(this.byRole, name, () => new Map());
    return cached(known, 2 * place + PARAMETERS.indexOf(parameter), () =>
      this.make(name, parameter, layer, expert),
    );
  }

  /** Every tensor once, in the order of the forward pass. */
  tensors(): readonly LogicalTensor[] {
    this.all ??= this.list();
    return this.all;
  }

  parameterCount(): number {
    return sum(
      this.tensors().map((tensor) => (isComputed(this.spec, tensor) ? 0 : tensor.rows * tensor.cols)),
    );
  }

  private list(): LogicalTensor[] {
    const found = new Set<LogicalTensor>();
    const add = (names: Role[], layer = 0, expert = 0): void => {
      for (const name of names) {
        for (const parameter of PARAMETERS) {
          const tensor = this.tensor(name, parameter, layer, expert);
          if (tensor) found.add(tensor);
        }
      }
    };
    const inScope = (scope: Scope): Role[] =>
      ROLES.filter((name) => scopeOf(name) === scope && !COPIES[name]);
    const [layerRoles, expertRoles] = [inScope("layer"), inScope("expert")];
    const addLayers = (layers: readonly number[]): void => {
      for (const layer of layers) {
        add(layerRoles, layer);
        for (const expert of range(this.spec.experts)) add(expertRoles, layer, expert);
      }
    };
    add(INPUT_ROLES.filter((name) => name.startsWith("encoder.")));
    addLayers(layersOf(this.spec, "encoder"));
    add(["encoder.final_norm", ...INPUT_ROLES]);
    addLayers(range(allLayers(this.spec)).slice(this.spec.encoder_layers));
    add(OUTPUT_ROLES);
    return [...found];
  }

  private module(name: Role, layer: number): Module | false {
    const { spec } = this;
    const { scope, module } = ROLE_RULES[name];
    return module(scope === "model" ? spec : layerSpec(spec, layer), {
      sparse: layerIs("sparse", spec, layer),
      ahead: layer >= spec.layers,
      first: numberInStack(spec, layer) === 0,
      crosses: hasEncoder(spec) && stackOf(spec, layer) === "decoder",
    });
  }

  private make(name: Role, parameter: Parameter, layer: number, expert: number): LogicalTensor | undefined {
    const scope = scopeOf(name);
    const module = this.module(name, layer);
    if (!module || (parameter === "bias" && !module.bias)) return undefined;
    const cols = parameter === "weight" ? module.in : undefined;
    const path =
      scope === "model"
        ? name
        : `${layerName(this.spec, layer)}.${name.replace("experts.", `experts.${expert}.`)}`;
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

function layerName(spec: ModelSpec, layer: number): string {
  return `${hasEncoder(spec) ? `${stackOf(spec, layer)}.` : ""}layers.${numberInStack(spec, layer)}`;
}

/** The roles outside the layers, by the end of the pipeline that holds them. */
export const OUTPUT_ROLES: Role[] = ["encoder.final_norm", "final_norm", "head"];
export const INPUT_ROLES = ROLES.filter((name) => scopeOf(name) === "model" && !OUTPUT_ROLES.includes(name));
