// How far two stored values of one weight may lie apart.

import { memoryFile } from "../addon/files.js";
import type { Code, ScaleType } from "../addon/packed.js";
import type { Comparison, Later, Matrix, Session } from "../addon/session.js";
import { constantVector } from "../addon/shifted.js";
import { sum, unique } from "../base/collections.js";
import type { FloatType } from "../base/dtype.js";
import { readNumberNow } from "../io/numbers.js";
import { sameEncoding } from "../quant/convention.js";
import { type PackedFile, packedFilesOf, reachOf } from "../quant/module.js";
import type { Member } from "./pairs.js";
import type { Side } from "./sides.js";
import { UNIT_ROUNDOFF } from "./tolerance.js";

/** An encoder rounds the weight, its scale and their quotient to the model's type before it picks a code. */
const ROUNDINGS_BEFORE_A_CODE = 3;

/** `leeway` has what either side's `Member` allows. */
export type Comparer = (
  a: Matrix,
  b: Matrix,
  leeway?: Pick<Member, "centredAs" | "slack">,
) => Later<Comparison>;

/**
 * One type must be equal. Two types may both be casts of a third, so each side gets its own rounding. A quantized
 * value may lie half a step of its code from the other. `precisions` are the types that the two models compute in.
 */
export function comparer(
  session: Session,
  precisions: readonly FloatType[],
  origin: Side["origin"],
): Comparer {
  return (a, b, { centredAs, slack } = {}) => {
    if (slack) return session.compare(a, b, [], { reaches: [filledLike(a, slack)], relative: 0 });
    if (centredAs) {
      // Either may have been rounded from the other. A zero-centred value is at most 1 larger than the plain one.
      const relative = sum(unique([a.dtype, b.dtype, centredAs]).map((dtype) => UNIT_ROUNDOFF[dtype]));
      return session.compare(a, b, [], {
        reaches: [constantVector(a.rows, UNIT_ROUNDOFF[centredAs])],
        relative,
      });
    }
    const [fileA, fileB] = [a, b].map((matrix) => packedFilesOf(matrix)[0]);
    if (!fileA && !fileB) return session.compare(a, b, a.dtype === b.dtype ? [] : [a.dtype, b.dtype]);
    const mustBeEqual = fileA && fileB && (origin ? origin === "copied" : isOneEncoder(fileA, fileB));
    const reaches = mustBeEqual ? [] : [a, b].flatMap((matrix) => reachOf(matrix) ?? []);
    if (reaches.length === 0) return session.compare(a, b);
    const types = [...precisions, a.dtype, b.dtype];
    const clipped = sum([a, b].map((matrix) => Math.max(0, ...packedFilesOf(matrix).map(clipping))));
    return session.compare(a, b, [], {
      reaches,
      relative: ROUNDINGS_BEFORE_A_CODE * Math.max(...types.map((dtype) => UNIT_ROUNDOFF[dtype])),
      absolute: clipped + Math.max(...types.map((dtype) => FLOORS[dtype] ?? 0)),
    });
  };
}

/** One encoder gives one result, so two of its results for one model are equal. */
function isOneEncoder(...files: [PackedFile, PackedFile]): boolean {
  const [a, b] = [files[0].module.convention, files[1].module.convention];
  return (
    sameEncoding(a, b) &&
    a.recipe === b.recipe &&
    files[0].derivation.scales.dtype === files[1].derivation.scales.dtype
  );
}

/** Half the smallest step of the types whose subnormals real weights and scales reach. */
const FLOORS: Partial<Record<ScaleType, number>> = { fp8_e4m3: 2 ** -10, fp16: 2 ** -25 };
const LARGEST_CODES: Readonly<Record<Code, number>> = {
  e4m3: 448,
  e2m1: 6,
  int8: 128,
  uint8: 255,
  int4: 8,
  uint4: 15,
};

/** A subnormal scale can be rounded down by a third, and then the largest values of its block are clipped. */
function clipping({ derivation: { code, scales, global } }: PackedFile): number {
  const value = global ? readNumberNow(global.file, global.offset, global.dtype) : 1;
  const factor = Math.abs(global?.divides ? 1 / value : value);
  // One that is not finite is refused by name when the values are read.
  return Number.isFinite(factor) ? LARGEST_CODES[code] * (FLOORS[scales.dtype] ?? 0) * factor : 0;
}

function filledLike({ rows, cols }: Matrix, value: number): Matrix {
  const file = memoryFile(
    "a tolerance",
    4 * rows * cols,
    () => new Uint8Array(new Float32Array(rows * cols).fill(value).buffer),
  );
  return {
    rows,
    cols,
    dtype: "fp32",
    extents: [{ row: 0, col: 0, rows, cols, file, offset: 0, rowStride: cols, colStride: 1 }],
  };
}
