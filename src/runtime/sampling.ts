// From one row of logits to the next token.
import { ShardsmithError } from "../base/errors.js";

export interface Sampling {
  /** 0 takes the likeliest token. */
  readonly temperature: number;
  /** Only so many of the likeliest tokens are drawn from, and of those the fewest that make up this share. */
  readonly topK: number;
  readonly topP: number;
}

export function requireFinite(peak: number): void {
  if (Number.isFinite(peak)) return;
  throw new ShardsmithError(
    "cannot-run",
    "The model's logits are not finite. `verify` finds the layer at fault.",
  );
}

/** `random` gives numbers from 0 up to 1. */
export function sample(
  logits: Float64Array,
  { temperature, topK, topP }: Sampling,
  random: () => number,
): number {
  const peak = logits.reduce((a, b) => Math.max(a, b));
  requireFinite(peak);
  if (temperature === 0) return logits.indexOf(peak);

  const weights = logits.map((logit) => Math.exp((logit - peak) / temperature));
  const least = topK < weights.length || topP < 1 ? leastKept(weights, topK, topP) : 0;
  const kept = weights.map((weight) => (weight < least ? 0 : weight));
  return indexAtShare(kept, random());
}

function leastKept(weights: Float64Array, topK: number, topP: number): number {
  const likeliest = weights.toSorted().reverse().subarray(0, Math.min(topK, weights.length));
  return likeliest[indexAtShare(likeliest, topP)] ?? 0;
}

/** The first weight with which the running sum reaches this share of the whole. */
function indexAtShare(weights: Float64Array, share: number): number {
  const goal = share * weights.reduce((a, b) => a + b);
  let total = 0;
  return weights.findIndex((weight) => {
    total += weight;
    return weight > 0 && total >= goal;
  });
}
