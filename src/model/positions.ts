// Positions other than RoPE's: fairseq's sinusoids and T5's buckets. Both round to FP32 where torch does.
import { range } from "../base/collections.js";
import type { ModelSpec } from "./spec.js";

const f32 = Math.fround;

export const hasPositionTable = ({ positions }: ModelSpec): boolean =>
  positions === "learned" || positions === "sinusoid";

/** Under sinusoids, this token gets no position and takes none up. */
export function paddingToken({ positions, position_offset }: ModelSpec): number | undefined {
  return positions === "sinusoid" && position_offset > 0 ? position_offset - 1 : undefined;
}

/** Rows `first` and on: all sines, then all cosines, then a zero if the width is odd. Padding's row is zero. */
export function sinusoids(spec: ModelSpec, first: number, rows: number): Float32Array {
  const half = Math.floor(spec.hidden / 2);
  const step = f32(-Math.log(10000) / Math.max(1, half - 1));
  const frequencies = range(half).map((i) => f32(Math.exp(f32(i * step))));
  const table = new Float32Array(rows * spec.hidden);
  for (const row of range(rows).filter((one) => first + one !== paddingToken(spec))) {
    frequencies.forEach((frequency, i) => {
      const angle = f32((first + row) * frequency);
      table[row * spec.hidden + i] = Math.sin(angle);
      table[row * spec.hidden + half + i] = Math.cos(angle);
    });
  }
  return table;
}

/** How far two FP32 computations of a table of this many rows may lie apart: a few steps of its largest angle. */
export const sinusoidSlack = (rows: number): number => (rows + 4) * 2 ** -21;

/** The bucket for each distance from a query to a key, from `-relative_distance` to `relative_distance`. */
export function relativeBuckets(spec: ModelSpec, isCausal: boolean): number[] {
  const reach = spec.relative_distance;
  const count = isCausal ? spec.relative_buckets : Math.floor(spec.relative_buckets / 2);
  const exact = Math.floor(count / 2);
  // Half of the buckets hold one distance each, and the others grow geometrically.
  const bucketOf = (distance: number): number => {
    if (distance < exact) return distance;
    const share = f32(f32(Math.log(f32(distance / exact))) / f32(Math.log(reach / exact)));
    return Math.min(count - 1, exact + Math.trunc(f32(share * (count - exact))));
  };
  return range(2 * reach + 1, -reach).map((ahead) =>
    ahead <= 0 ? bucketOf(-ahead) : isCausal ? 0 : count + bucketOf(ahead),
  );
}
