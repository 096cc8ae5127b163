// A weight with a low-rank adapter merged into it, as native/lora/ computes it.
import { FLOAT_TYPES } from "../base/dtype.js";
import type { Matrix } from "./session.js";

/** scale × B·A, with `b` [out, rank] and `a` [rank, in]. */
export interface Update {
  readonly b: Matrix;
  readonly a: Matrix;
  readonly scale: number;
  /** Where `b` interleaves the columns of several updates: row k of `a` goes with column first + k × step. */
  readonly columns?: { readonly first: number; readonly step: number } | undefined;
}

interface Operand extends Omit<Matrix, "dtype"> {
  readonly type: number;
}

/** As native/addon/merged.h reads it. */
export interface Merged {
  readonly kind: "merged";
  readonly rows: number;
  readonly cols: number;
  readonly base: Operand;
  readonly b: Operand;
  readonly a: Operand;
  readonly first: number;
  readonly step: number;
  readonly scale: number;
}

export function merged(base: Matrix, { b, a, scale, columns = { first: 0, step: 1 } }: Update): Merged {
  const { rows, cols } = base;
  return { kind: "merged", rows, cols, base: operand(base), b: operand(b), a: operand(a), ...columns, scale };
}

/** Extents may carry more than their place, and a description is walked in full. */
function operand(matrix: Matrix): Operand {
  const extents = matrix.extents.map(({ row, col, rows, cols, file, offset, rowStride, colStride }) => ({
    ...{ row, col, rows, cols },
    ...{ file, offset, rowStride, colStride },
  }));
  return { rows: matrix.rows, cols: matrix.cols, type: FLOAT_TYPES.indexOf(matrix.dtype), extents };
}
