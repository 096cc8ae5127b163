// The rules of each field of the spec: its type, where it applies, and when two values differ.

import { range } from "../base/collections.js";
import { quoteValue } from "../base/json.js";
import { LIMITS, moreThan } from "../base/limits.js";
import { abridge } from "../base/text.js";
import { isCount, sameValue, unwrapFloat, type Value } from "../base/values.js";
import { hasPositionTable } from "./positions.js";
import { layerIs, type ModelSpec, type SpecField } from "./spec.js";
import { hasEncoder } from "./stacks.js";

type Test = (spec: ModelSpec) => boolean;

interface FieldRule {
  readonly type: "count" | "number" | "numbers" | "flag" | "layer flags" | readonly string[];
  /** Where it does not apply, a field has a neutral value, so that equal models have equal specs. */
  readonly applies?: Test;
  /** The value of most models, which a mapping need not give. */
  readonly usual?: (spec: ModelSpec) => Value;
  /** The layers whose computation it bears on. Default: all. */
  readonly bearsOn?: (spec: ModelSpec, layer: number) => boolean;
}

const scaledBy =
  (...kinds: ModelSpec["rope_scaling"][]): Test =>
  (spec) =>
    kinds.includes(spec.rope_scaling);
const hasRope: Test = (spec) => spec.positions === "rope";
const hasWindow: Test = (spec) => spec.windowed.includes(true);
const isLatent: Test = (spec) => spec.latent_attention;
const isGated: Test = (spec) => spec.gated;
const isRelative: Test = (spec) => spec.positions === "relative";
const hasCapacity: Test = (spec) => spec.capacity_rule !== "none";
const isPreNorm: Test = (spec) => !spec.norm_after;
const hasGroups: Test = (spec) => spec.expert_groups > 1;

const [zero, one] = [(): number => 0, (): number => 1];
const noLayer = (): boolean => false;
const ofWindows = { bearsOn: (spec: ModelSpec, layer: number): boolean => layerIs("windowed", spec, layer) };
const ofExperts = {
  applies: (spec: ModelSpec): boolean => spec.sparse.includes(true),
  bearsOn: (spec: ModelSpec, layer: number): boolean => layerIs("sparse", spec, layer),
};

/** A field's `applies` and `usual` look only at the fields above it. */
const FIELDS: Readonly<Record<SpecField, FieldRule>> = {
  layers: { type: "count" },
  encoder_layers: { type: "count", usual: zero },
  mtp_layers: { type: "count", usual: zero, bearsOn: noLayer },
  hidden: { type: "count" },
  vocab: { type: "count", bearsOn: noLayer },
  source_vocab: { type: "count", applies: hasEncoder, usual: (spec) => spec.vocab, bearsOn: noLayer },
  context: { type: "count", bearsOn: scaledBy("dynamic") },
  tied: { type: "flag", bearsOn: noLayer },
  shared_embedding: { type: "flag", applies: hasEncoder, bearsOn: noLayer },
  embedding_scale: { type: "number", usual: one, bearsOn: noLayer },
  head_scale: { type: "number", usual: one, bearsOn: noLayer },
  head_bias: { type: "flag", bearsOn: noLayer },
  norm: { type: ["rms", "layer"] },
  norm_epsilon: { type: "number" },
  zero_centred: { type: "flag" },
  post_norms: { type: "flag" },
  norm_after: { type: "flag" },
  embedding_norm: { type: "flag", bearsOn: noLayer },
  final_norm: { type: "flag", usual: isPreNorm, bearsOn: noLayer },
  encoder_final_norm: { type: "flag", applies: hasEncoder, usual: isPreNorm, bearsOn: noLayer },

  heads: { type: "count" },
  kv_heads: { type: "count" },
  encoder_heads: { type: "count", applies: hasEncoder, usual: (spec) => spec.heads },
  head_dim: { type: "count" },
  latent_attention: { type: "flag" },
  q_rank: { type: "count", applies: isLatent, usual: zero },
  kv_rank: { type: "count", applies: isLatent },
  value_dim: { type: "count", applies: isLatent },
  qkv_bias: { type: "flag" },
  out_bias: { type: "flag" },
  qk_norm: { type: "flag" },
  qk_norm_across_heads: { type: "flag", applies: (spec) => spec.qk_norm && !spec.latent_attention },
  latent_norm_epsilon: {
    type: "number",
    applies: (spec) => spec.qk_norm && spec.latent_attention,
    usual: (spec) => spec.norm_epsilon,
  },
  sinks: { type: "flag" },
  windowed: { type: "layer flags" },
  window: { type: "count", applies: hasWindow, ...ofWindows },

  positions: { type: ["rope", "relative", "sinusoid", "learned"] },
  position_offset: { type: "count", applies: hasPositionTable, usual: zero, bearsOn: noLayer },
  relative_buckets: { type: "count", applies: isRelative },
  relative_distance: { type: "count", applies: isRelative },
  rope_dim: { type: "count", applies: hasRope, usual: (spec) => spec.head_dim },
  rope_interleaved: { type: "flag", applies: hasRope },
  rope_base: { type: "number", applies: hasRope },
  rope_local_base: {
    type: "number",
    applies: (spec) => hasRope(spec) && hasWindow(spec),
    usual: zero,
    ...ofWindows,
  },
  rope_scaling: { type: ["none", "linear", "dynamic", "llama3", "yarn", "longrope"], applies: hasRope },
  rope_factor: { type: "number", applies: scaledBy("linear", "dynamic", "llama3", "yarn") },
  rope_original_context: { type: "count", applies: scaledBy("llama3", "yarn", "longrope") },
  rope_low_frequency_factor: { type: "number", applies: scaledBy("llama3") },
  rope_high_frequency_factor: { type: "number", applies: scaledBy("llama3") },
  rope_beta_fast: { type: "number", applies: scaledBy("yarn") },
  rope_beta_slow: { type: "number", applies: scaledBy("yarn") },
  rope_truncate: { type: "flag", applies: scaledBy("yarn") },
  rope_short_factors: { type: "numbers", applies: scaledBy("longrope") },
  rope_long_factors: { type: "numbers", applies: scaledBy("longrope") },
  rope_attention_factor: { type: "number", applies: scaledBy("yarn", "longrope") },
  attention_scale: { type: "number", usual: (spec) => spec.head_dim ** -0.5 },

  activation: { type: ["silu", "gelu", "gelu_tanh", "quick_gelu", "relu"] },
  gated: { type: "flag" },
  glu_limit: { type: "number", applies: isGated, usual: zero },
  glu_offset: { type: "number", applies: isGated, usual: zero },
  mlp_bias: { type: "flag" },
  sparse: { type: "layer flags" },
  mlp_width: { type: "count", applies: (spec) => spec.sparse.includes(false) },
  experts: { type: "count", ...ofExperts },
  expert_width: { type: "count", ...ofExperts },
  top_k: { type: "count", ...ofExperts },
  router_bias: { type: "flag", ...ofExperts },
  router_score: { type: ["softmax", "sigmoid"], ...ofExperts, usual: () => "softmax" },
  choice_bias: { type: "flag", ...ofExperts },
  expert_groups: { type: "count", ...ofExperts, usual: one },
  top_groups: { type: "count", ...ofExperts, applies: hasGroups },
  group_rating: { type: "count", ...ofExperts, applies: hasGroups },
  renormalize: { type: "flag", ...ofExperts },
  routing_scale: { type: "number", ...ofExperts, usual: one },
  shared_width: { type: "count", ...ofExperts, usual: zero },
  shared_gate: { type: "flag", ...ofExperts, applies: (spec) => spec.shared_width > 0 },
  capacity_rule: {
    type: ["none", "sequence", "batch", "fraction", "balanced"],
    ...ofExperts,
    usual: () => "none",
  },
  capacity: {
    type: "number",
    ...ofExperts,
    applies: (spec) => hasCapacity(spec) && spec.capacity_rule !== "balanced",
  },
  priority_routing: { type: "flag", ...ofExperts, applies: hasCapacity },
  renormalize_after_dropping: {
    type: "flag",
    ...ofExperts,
    applies: (spec) => hasCapacity(spec) && spec.renormalize,
  },
  second_expert: { type: ["all", "sampling", "random"], ...ofExperts, usual: () => "all" },
  encoder_width: { type: "count", applies: hasEncoder, usual: zero },
};

export const SPEC_FIELDS = Object.keys(FIELDS) as SpecField[];

export function fieldApplies(field: SpecField, spec: ModelSpec): boolean {
  return FIELDS[field].applies?.(spec) ?? true;
}

export function fieldRule(field: SpecField): Pick<FieldRule, "type" | "usual"> {
  return FIELDS[field];
}

/** Whether a field is a real number, and not a count. */
export function isRealField(field: SpecField): boolean {
  return FIELDS[field].type === "number";
}

/** Any other count is a width, or below one. */
const COUNT_LIMITS: Partial<Record<SpecField, number>> = {
  layers: LIMITS.layers.most,
  mtp_layers: LIMITS.mtpLayers.most,
  experts: LIMITS.experts.most,
  heads: LIMITS.heads.most,
  relative_distance: 1 << 16,
  context: Infinity,
  window: Infinity,
  rope_original_context: Infinity,
};

export interface SpecProblem {
  readonly field: SpecField;
  readonly complaint: string;
}

/** Builds a spec from a source of values, which is asked only for the fields that apply. */
export function buildSpec(lookUp: (field: SpecField, soFar: Partial<ModelSpec>) => Value | undefined): {
  spec: ModelSpec;
  problems: SpecProblem[];
} {
  const fields: Partial<Record<SpecField, Value>> = {};
  const spec = fields as unknown as ModelSpec; // Whole once the loop has ended.
  const problems: SpecProblem[] = [];
  for (const field of SPEC_FIELDS) {
    const { type, usual } = FIELDS[field];
    const neutral = neutralValue(type);
    const value = fieldApplies(field, spec)
      ? (plain(lookUp(field, spec)) ?? usual?.(spec) ?? null)
      : undefined;
    const complaint = value === undefined ? undefined : complain(field, value, spec);
    if (complaint) problems.push({ field, complaint });
    const chosen = complaint ? neutral : (value ?? neutral);
    fields[field] =
      type === "layer flags" && !Array.isArray(chosen) ? Array(spec.layers).fill(chosen) : chosen;
  }
  return { spec, problems: problems.length > 0 ? problems : crossCheck(spec) };
}

const plain = (value: Value | undefined): Value | undefined =>
  Array.isArray(value) ? value.map(unwrapFloat) : unwrapFloat(value);

function neutralValue(type: FieldRule["type"]): Value {
  if (type === "numbers") return [];
  if (typeof type !== "string") return type[0] ?? null;
  return type === "count" || type === "number" ? 0 : false;
}

/** A flag that nothing sets is false, and one flag may stand for all layers. */
function complain(field: SpecField, value: Value, spec: ModelSpec): string | undefined {
  const [{ type, usual }, { layers, rope_dim }] = [FIELDS[field], spec];
  if (value === usual?.(spec)) return undefined;
  const unless = (valid: boolean, expected: string): string | undefined =>
    valid ? undefined : `should be ${expected}, but is ${value === null ? "missing" : quoteValue(value)}`;
  const isFlag = value === null || typeof value === "boolean";
  switch (type) {
    case "count": {
      const limit = COUNT_LIMITS[field] ?? LIMITS.width.most;
      return (
        unless(isCount(value) && value > 0, "a positive whole number") ??
        unless(Number(value) <= limit, `a positive whole number up to ${limit}`)
      );
    }
    case "number":
      return unless(typeof value === "number" && Number.isFinite(value) && value >= 0, "a number from 0 up");
    case "numbers":
      return unless(
        Array.isArray(value) &&
          value.length === rope_dim / 2 &&
          value.every((item) => typeof item === "number" && item > 0),
        `a list of ${rope_dim / 2} positive numbers`,
      );
    case "flag":
      return unless(isFlag, "true or false");
    case "layer flags":
      return unless(
        isFlag || (Array.isArray(value) && value.length === layers),
        `a list for ${layers} layers`,
      );
    default:
      return unless(typeof value === "string" && type.includes(value), `one of ${type.join(", ")}`);
  }
}

type Check = [field: SpecField, holds: boolean, complaint: string];

function groupChecks({
  experts,
  expert_groups: groups,
  top_groups: kept,
  group_rating,
  top_k,
}: ModelSpec): Check[] {
  const size = experts / groups;
  return [
    ["expert_groups", Number.isInteger(size), `is ${groups}, which does not divide ${experts} experts`],
    ["top_groups", kept <= groups, `is ${kept}, but there are only ${groups} groups`],
    [
      "top_groups",
      kept * size >= top_k,
      `is ${kept}, which leaves fewer than ${top_k} experts to choose from`,
    ],
    ["group_rating", group_rating <= size, `is ${group_rating}, but a group has only ${size} experts`],
  ];
}

function encoderChecks(spec: ModelSpec): Check[] {
  const { heads, encoder_heads, kv_heads, head_dim, source_vocab, vocab } = spec;
  return [
    ["encoder_layers", spec.encoder_layers < spec.layers, "leaves no layer for the decoder"],
    [
      "encoder_heads",
      (heads * head_dim) % encoder_heads === 0 && (kv_heads * encoder_heads) % heads === 0,
      `is ${encoder_heads}, which does not divide the width of ${heads * head_dim}`,
    ],
    [
      "source_vocab",
      !spec.shared_embedding || source_vocab === vocab,
      `is ${source_vocab}, but the embedding is shared with a target vocabulary of ${vocab}`,
    ],
    [
      "encoder_layers",
      !hasRope(spec) && !spec.latent_attention && !hasWindow(spec) && spec.mtp_layers === 0,
      "is set, and an encoder is not modelled with RoPE, latents, windows or multi-token prediction",
    ],
  ];
}

function crossCheck(spec: ModelSpec): SpecProblem[] {
  const checks: Check[] = [
    [
      "kv_heads",
      spec.heads % spec.kv_heads === 0,
      `is ${spec.kv_heads}, which does not divide ${spec.heads} heads`,
    ],
    ...(["experts", "kv_heads"] as const).map(
      (field): Check => [
        field,
        spec.layers * spec[field] <= LIMITS.modelParts.most,
        `is ${spec[field]}, which with ${spec.layers} layers makes ${moreThan("modelParts")}`,
      ],
    ),
    ["top_k", spec.top_k <= spec.experts, `is ${spec.top_k}, but there are only ${spec.experts} experts`],
    ["rope_dim", spec.rope_dim <= spec.head_dim, `is ${spec.rope_dim}, but a head has only ${spec.head_dim}`],
    [
      "kv_heads",
      !spec.latent_attention || spec.kv_heads === spec.heads,
      `is ${spec.kv_heads}, but latent attention has keys for all ${spec.heads} heads`,
    ],
    ["positions", !spec.latent_attention || hasRope(spec), "must be RoPE under latent attention"],
    [
      "relative_distance",
      !isRelative(spec) || (spec.relative_buckets >= 4 && 2 * spec.relative_distance > spec.relative_buckets),
      `is ${spec.relative_distance}, which does not go with ${spec.relative_buckets} buckets`,
    ],
    ...(hasGroups(spec) ? groupChecks(spec) : []),
    ...(hasEncoder(spec) ? encoderChecks(spec) : []),
  ];
  return checks.filter(([, holds]) => !holds).map(([field, , complaint]) => ({ field, complaint }));
}

export interface SpecDifference {
  readonly field: SpecField;
  readonly left: ModelSpec[SpecField];
  readonly right: ModelSpec[SpecField];
}

/** Numbers that went through a logarithm and back may differ in their last digits. */
const RELATIVE_ROUNDING = 1e-9;

/** The fields that apply to both specs and differ. */
export function specDifferences(a: ModelSpec, b: ModelSpec): SpecDifference[] {
  const differs = ({ field, left, right }: SpecDifference): boolean => {
    const { type, usual } = FIELDS[field];
    if (!fieldApplies(field, a) || !fieldApplies(field, b)) return false;
    if (left === usual?.(a) && right === usual?.(b)) return false; // It only follows another field.
    if (type === "number") return Math.abs(Number(left) - Number(right)) > RELATIVE_ROUNDING * Number(left);
    if (type === "layer flags" && a.layers !== b.layers) return false;
    return !sameValue(left as Value, right as Value);
  };
  return SPEC_FIELDS.map((field) => ({ field, left: a[field], right: b[field] })).filter(differs);
}

/** The first layer that computes something else because `field` differs. */
export function firstLayerWith(field: SpecField, a: ModelSpec, b: ModelSpec): number | undefined {
  const [left, right, { type, bearsOn }] = [a[field], b[field], FIELDS[field]];
  return range(a.layers).find((layer) =>
    type === "layer flags" && typeof left === "object" && typeof right === "object"
      ? left[layer] !== right[layer]
      : !bearsOn || bearsOn(a, layer) || bearsOn(b, layer),
  );
}

/** A field's value for a message. Layer flags are shown as the layers that have them. */
export function describeField(value: ModelSpec[SpecField]): string {
  if (typeof value !== "object") return String(value);
  if (typeof value[0] === "number") return `[${abridge(value.map(String), 4)}]`;
  if (!value.some(Boolean)) return "no layer";
  return !value.every(Boolean)
    ? `layers ${value.flatMap((on, i) => (on ? [i] : [])).join(" ")}`
    : "every layer";
}
