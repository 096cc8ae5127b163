// The logical model: everything that decides which tensors exist and what the forward pass computes.
import { range } from "../base/collections.js";
import { isCount, sameValue, type Value } from "../base/values.js";

export interface ModelSpec {
  readonly layers: number;
  readonly hidden: number;
  /** Real tokens, without padding. */
  readonly vocab: number;
  readonly context: number;
  /** The output head is the embedding. */
  readonly tied: boolean;

  readonly norm: "rms" | "layer";
  readonly norm_epsilon: number;

  readonly positions: "rope" | "learned";
  readonly rope_base: number;
  readonly rope_scaling: "none" | "linear" | "dynamic" | "llama3" | "yarn";
  readonly rope_factor: number;
  readonly rope_original_context: number;
  readonly rope_low_frequency_factor: number;
  readonly rope_high_frequency_factor: number;
  readonly rope_beta_fast: number;
  readonly rope_beta_slow: number;
  /** YaRN rounds the ends of its ramp to whole dimensions. */
  readonly rope_truncate: boolean;
  /** YaRN multiplies cosines and sines by this. */
  readonly rope_attention_factor: number;

  readonly heads: number;
  readonly kv_heads: number;
  readonly head_dim: number;
  readonly qkv_bias: boolean;
  readonly out_bias: boolean;
  /** A norm over each head of Q and K. */
  readonly qk_norm: boolean;
  /** For each layer, whether its attention has a sliding window. */
  readonly windowed: readonly boolean[];
  /** The keys that a query sees, its own included. */
  readonly window: number;

  readonly activation: "silu" | "gelu" | "gelu_tanh";
  readonly gated: boolean;
  readonly mlp_bias: boolean;
  readonly mlp_width: number;

  /** For each layer, whether experts replace its MLP. */
  readonly sparse: readonly boolean[];
  readonly experts: number;
  readonly expert_width: number;
  readonly top_k: number;
  /** The chosen experts' weights are scaled to sum to 1, which equals a softmax after top-k. */
  readonly renormalize: boolean;
}

export type SpecField = keyof ModelSpec;

interface FieldRule {
  readonly type: "count" | "number" | "flag" | "layer flags" | readonly string[];
  /** Where it does not apply, a field has a neutral value, so that equal models have equal specs. */
  readonly applies?: (spec: ModelSpec) => boolean;
  /** The layers whose computation it bears on. Default: all. */
  readonly bearsOn?: (spec: ModelSpec, layer: number) => boolean;
}

const scaledBy =
  (...kinds: ModelSpec["rope_scaling"][]) =>
  (spec: ModelSpec): boolean =>
    kinds.includes(spec.rope_scaling);
const hasRope = (spec: ModelSpec): boolean => spec.positions === "rope";
const hasExperts = (spec: ModelSpec): boolean => spec.sparse.includes(true);

const noLayer = (): boolean => false;
const ofExperts = {
  applies: hasExperts,
  bearsOn: (spec: ModelSpec, layer: number): boolean => spec.sparse[layer] === true,
};

/** A field's `applies` looks only at the fields above it. */
const FIELDS: Readonly<Record<SpecField, FieldRule>> = {
  layers: { type: "count" },
  hidden: { type: "count" },
  vocab: { type: "count", bearsOn: noLayer },
  context: { type: "count", bearsOn: (spec) => spec.rope_scaling === "dynamic" },
  tied: { type: "flag", bearsOn: noLayer },
  norm: { type: ["rms", "layer"] },
  norm_epsilon: { type: "number" },
  positions: { type: ["rope", "learned"] },
  rope_base: { type: "number", applies: hasRope },
  rope_scaling: { type: ["none", "linear", "dynamic", "llama3", "yarn"], applies: hasRope },
  rope_factor: { type: "number", applies: scaledBy("linear", "dynamic", "llama3", "yarn") },
  rope_original_context: { type: "count", applies: scaledBy("llama3", "yarn") },
  rope_low_frequency_factor: { type: "number", applies: scaledBy("llama3") },
  rope_high_frequency_factor: { type: "number", applies: scaledBy("llama3") },
  rope_beta_fast: { type: "number", applies: scaledBy("yarn") },
  rope_beta_slow: { type: "number", applies: scaledBy("yarn") },
  rope_truncate: { type: "flag", applies: scaledBy("yarn") },
  rope_attention_factor: { type: "number", applies: scaledBy("yarn") },
  heads: { type: "count" },
  kv_heads: { type: "count" },
  head_dim: { type: "count" },
  qkv_bias: { type: "flag" },
  out_bias: { type: "flag" },
  qk_norm: { type: "flag" },
  windowed: { type: "layer flags" },
  window: {
    type: "count",
    applies: (spec) => spec.windowed.includes(true),
    bearsOn: (spec, layer) => spec.windowed[layer] === true,
  },
  activation: { type: ["silu", "gelu", "gelu_tanh"] },
  gated: { type: "flag" },
  mlp_bias: { type: "flag" },
  sparse: { type: "layer flags" },
  mlp_width: { type: "count", applies: (spec) => spec.sparse.includes(false) },
  experts: { type: "count", ...ofExperts },
  expert_width: { type: "count", ...ofExperts },
  top_k: { type: "count", ...ofExperts },
  renormalize: { type: "flag", ...ofExperts },
};

export const SPEC_FIELDS = Object.keys(FIELDS) as SpecField[];

export function fieldApplies(field: SpecField, spec: ModelSpec): boolean {
  return FIELDS[field].applies?.(spec) ?? true;
}

/** Whether a field is a real number, and not a count. */
export function isRealField(field: SpecField): boolean {
  return FIELDS[field].type === "number";
}

/** Far above any real model. They keep a damaged config from exhausting memory. */
const LIMITS: Partial<Record<SpecField, number>> = { layers: 4096, experts: 16_384, heads: 65_536 };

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
    const { type } = FIELDS[field];
    const neutral = neutralValue(type);
    const value = fieldApplies(field, spec) ? (lookUp(field, spec) ?? null) : undefined;
    const complaint = value === undefined ? undefined : complain(field, value, spec);
    if (complaint) problems.push({ field, complaint });
    const chosen = complaint ? neutral : (value ?? neutral);
    fields[field] =
      type === "layer flags" && !Array.isArray(chosen) ? Array(spec.layers).fill(chosen) : chosen;
  }
  return { spec, problems: problems.length > 0 ? problems : crossCheck(spec) };
}

function neutralValue(type: FieldRule["type"]): Value {
  if (typeof type !== "string") return type[0] ?? null;
  return type === "count" || type === "number" ? 0 : false;
}

/** A flag that nothing sets is false, and one flag may stand for all layers. */
function complain(field: SpecField, value: Value, { layers }: ModelSpec): string | undefined {
  const { type } = FIELDS[field];
  const unless = (valid: boolean, expected: string): string | undefined =>
    valid ? undefined : `should be ${expected}, but is ${value === null ? "missing" : JSON.stringify(value)}`;
  const isFlag = value === null || typeof value === "boolean";
  switch (type) {
    case "count": {
      const limit = LIMITS[field];
      const valid = isCount(value) && value > 0 && value <= (limit ?? value);
      return unless(valid, `a positive whole number${limit ? ` up to ${limit}` : ""}`);
    }
    case "number":
      return unless(typeof value === "number" && Number.isFinite(value) && value >= 0, "a number from 0 up");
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

function crossCheck(spec: ModelSpec): SpecProblem[] {
  const checks: [SpecField, boolean, string][] = [
    [
      "kv_heads",
      spec.heads % spec.kv_heads === 0,
      `is ${spec.kv_heads}, which does not divide ${spec.heads} heads`,
    ],
    ["top_k", spec.top_k <= spec.experts, `is ${spec.top_k}, but there are only ${spec.experts} experts`],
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
    const { type } = FIELDS[field];
    if (!fieldApplies(field, a) || !fieldApplies(field, b)) return false;
    if (type === "number") return Math.abs(Number(left) - Number(right)) > RELATIVE_ROUNDING * Number(left);
    if (type === "layer flags" && a.layers !== b.layers) return false;
    return !sameValue(left as Value, right as Value);
  };
  return SPEC_FIELDS.map((field) => ({ field, left: a[field], right: b[field] })).filter(differs);
}

/** The first layer that computes something else because `field` differs. */
export function firstLayerWith(field: SpecField, a: ModelSpec, b: ModelSpec): number | undefined {
  const [left, right, { bearsOn }] = [a[field], b[field], FIELDS[field]];
  return range(a.layers).find((layer) =>
    typeof left === "object" && typeof right === "object"
      ? left[layer] !== right[layer]
      : !bearsOn || bearsOn(a, layer) || bearsOn(b, layer),
  );
}

/** A field's value for a message. Layer flags are shown as the layers that have them. */
export function describeField(value: ModelSpec[SpecField]): string {
  if (typeof value !== "object") return String(value);
  if (!value.includes(true)) return "no layer";
  return value.includes(false)
    ? `layers ${value.flatMap((on, i) => (on ? [i] : [])).join(" ")}`
    : "every layer";
}
