// The scale of a whole tensor, as ModelOpt finds it.
import type { FloatType } from "../base/dtype.js";

/** `reach` is the largest value that codes and block scales can give. `largestCode` is that of a code alone. */
const RANGES = {
  "modelopt-fp8": { reach: 448, largestCode: 448 },
  "modelopt-nvfp4": { reach: 6 * 448, largestCode: 6 },
} as const;

const GRIDS = {
  fp32: { fractionBits: 23, leastExponent: -126 },
  bf16: { fractionBits: 7, leastExponent: -126 },
  fp16: { fractionBits: 10, leastExponent: -14 },
} as const;

/** Ties go to even. Nothing overflows here, since the encoder refuses the values that would. */
function roundedTo(type: FloatType, magnitude: number): number {
  const { fractionBits, leastExponent } = GRIDS[type];
  const exponent = Math.max(Math.floor(Math.log2(magnitude)), leastExponent);
  // Doubles beside `rounder` are as far apart as the type's values, so the addition does the rounding.
  const rounder = 2 ** (exponent - fractionBits + 52);
  return magnitude + rounder - rounder;
}

/**
 * The FP32 value of `weight_scale` (FP8), `weight_scale_2` (NVFP4) or `input_scale`.
 * ModelOpt takes the largest code for an input's amax of zero. That serves for weights too, where its own scale of
 * zero makes every value NaN. `precision` is that of the `Encoding`, if the amax is of values in another type.
 */
export function globalScale(
  recipe: keyof typeof RANGES,
  amax: number,
  precision: FloatType = "fp32",
): number {
  const { reach, largestCode } = RANGES[recipe];
  const scale = Math.fround(roundedTo(precision, amax) / reach);
  return scale === 0 ? Math.fround(largestCode / reach) : scale;
}
