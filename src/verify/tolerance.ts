// Every limit that `verify` applies. docs/verify.md gives the measurements behind them.
import type { FloatType } from "../base/dtype.js";
import type { ReferenceCheck } from "./result.js";

/** The largest relative error of rounding to each type. */
export const UNIT_ROUNDOFF: Readonly<Record<FloatType, number>> = {
  fp32: 2 ** -24,
  bf16: 2 ** -8,
  fp16: 2 ** -11,
};

/** On NMSE. Equal weights leave only the order of FP32 sums, which gives about 1e-13. */
const EXACT_STEP = 1e-8;
export const EXACT_LOGITS = 1e-6;

/** A product passes on the NMSE of its weights, and more where its terms cancel. */
const CANCELLATION = 256;

/** `weightNoise` is the NMSE that rounding may have put into a tensor, and 0 if the weights are equal. */
export function stepTolerance(weightNoise: number): number {
  return Math.min(UNRELATED, Math.max(EXACT_STEP, CANCELLATION * weightNoise));
}

/** On NMSE. No rounding excuses this much: an output of zeros has 1, and an unrelated one 2. */
export const UNRELATED = 0.5;

/** Huge scales round every weight to zero within their bounds. Four bits over whole groups lose under 0.1. */
export const MOST_QUANTIZED_NMSE = 0.25;

/** For methods that move weights on purpose. */
export const CALIBRATED_KL = 0.25;

export type Limits = readonly (readonly [measure: ReferenceCheck["measure"], limit: number])[];

/** FP32 keeps a number of digits, so logits above 10 get more room. */
export function fp32ReferenceLimits(largestLogit: number): Limits {
  return [["maxAbsError", 1e-4 * Math.max(1, 1 + (largestLogit - 10) / 2)]];
}

/**
 * The framework may have rounded every activation to 16 bits, and we round none. That also sends a few tokens to
 * other experts, so there the tight limit is on the median token. KL guards logits that share a large offset,
 * as GPT-2's do, against which any error is small.
 */
export function halfReferenceLimits(hasExperts: boolean): Limits {
  return [
    ["nmse", hasExperts ? 2.5e-2 : 5e-3],
    ["medianNmse", 5e-3],
    ["kl", 0.05],
  ];
}

/**
 * An engine in FP32 differs from us by the order of its sums. With experts that can tip a near tie, which moves one
 * token and, a little, those behind it.
 */
export function graphLimits(isHalf: boolean, hasExperts: boolean, roundsInputs: boolean): Limits {
  // One value that falls on the other side of a code's edge moves others across theirs, until all the rounding differs.
  if (roundsInputs) return [["nmse", 0.1]];
  const loose = halfReferenceLimits(hasExperts).filter(([measure]) => measure !== "kl");
  return isHalf ? loose : [...loose, [hasExperts ? "medianNmse" : "nmse", EXACT_LOGITS]];
}
