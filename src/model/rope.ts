// RoPE's frequencies under each scaling.
import { range } from "../base/collections.js";
import { layerIs, type ModelSpec } from "./spec.js";

export interface Rope {
  /** Radians for each position, one for each pair of a head's dimensions. */
  readonly frequencies: readonly number[];
  /** Multiplies the cosines and the sines. */
  readonly amplitude: number;
}

const f32 = Math.fround;
const clamp = (value: number): number => Math.min(1, Math.max(0, value));

/**
 * `length` is that of the sequence so far, which dynamic scaling and LongRoPE look at. The powers are rounded as the
 * frameworks round them, since a frequency's last bit shows at a position in the thousands.
 */
export function ropeOf(spec: ModelSpec, length: number): Rope {
  const base = f32(spec.rope_scaling === "dynamic" ? stretchedBase(spec, length) : spec.rope_base);
  const divisors = length > spec.rope_original_context ? spec.rope_long_factors : spec.rope_short_factors;
  const frequencies = range(Math.floor(spec.rope_dim / 2)).map((pair) => {
    const plain = f32(1 / f32(f32(divisors[pair] ?? 1) * f32(base ** f32((2 * pair) / spec.rope_dim))));
    const share = slowedShare(spec, pair, plain);
    return share === 0 ? plain : f32(plain * (1 - share) + (plain / spec.rope_factor) * share);
  });
  return {
    frequencies,
    amplitude: ["yarn", "longrope"].includes(spec.rope_scaling) ? spec.rope_attention_factor : 1,
  };
}

const localSpecs = new WeakMap<ModelSpec, ModelSpec>();

/** The spec as one layer's RoPE sees it. Layers that agree get the same object, and so share their table. */
export function ropeSpecOf(spec: ModelSpec, layer: number): ModelSpec {
  if (spec.rope_local_base === 0 || !layerIs("windowed", spec, layer)) return spec;
  const local = localSpecs.get(spec) ?? { ...spec, ...UNSCALED, rope_base: spec.rope_local_base };
  localSpecs.set(spec, local);
  return local;
}

const UNSCALED = { rope_scaling: "none", rope_short_factors: [], rope_long_factors: [] } as const;

/** The most tokens that a sequence can have before its frequencies change. */
export function steadyLength({ rope_scaling, context, rope_original_context }: ModelSpec): number {
  return rope_scaling === "dynamic"
    ? context
    : rope_scaling === "longrope"
      ? rope_original_context
      : Infinity;
}

/** Under dynamic scaling, each frequency is its plain value times the stretch to this power. */
export function stretchExponents({ rope_dim }: ModelSpec): number[] {
  return range(rope_dim / 2).map((pair) => (pair === 0 ? 0 : (-2 * pair) / (rope_dim - 2)));
}

function stretchedBase({ rope_base, rope_factor, context, rope_dim }: ModelSpec, length: number): number {
  const stretch = (rope_factor * Math.max(length, context)) / context - (rope_factor - 1);
  return rope_base * stretch ** (rope_dim / (rope_dim - 2));
}

/** How far a frequency moves from its plain value to that divided by the factor, from 0 to 1. */
function slowedShare(spec: ModelSpec, pair: number, frequency: number): number {
  if (spec.rope_scaling === "linear") return 1;
  if (spec.rope_scaling === "yarn") {
    const [low, high] = yarnRamp(spec);
    return clamp((pair - low) / (high === low ? 0.001 : high - low));
  }
  if (spec.rope_scaling !== "llama3") return 0;
  const turns = (spec.rope_original_context * frequency) / (2 * Math.PI);
  const [low, high] = [spec.rope_low_frequency_factor, spec.rope_high_frequency_factor];
  return turns < low ? 1 : turns >= high ? 0 : (high - turns) / (high - low);
}

/** From the pair that turns `beta_fast` times in the original context to the one that turns `beta_slow` times. */
function yarnRamp(spec: ModelSpec): [number, number] {
  const pairThatTurns = (turns: number): number =>
    (spec.rope_dim * Math.log(spec.rope_original_context / (turns * 2 * Math.PI))) /
    (2 * Math.log(spec.rope_base));
  const [low, high] = [pairThatTurns(spec.rope_beta_fast), pairThatTurns(spec.rope_beta_slow)];
  return [
    Math.max(spec.rope_truncate ? Math.floor(low) : low, 0),
    Math.min(spec.rope_truncate ? Math.ceil(high) : high, spec.rope_dim - 1),
  ];
}
