// How far two stored values of one weight may lie apart.
import type { Comparison, Later, Matrix, Session } from "../addon/session.js";
import type { FloatType } from "../base/dtype.js";
import { sameEncoding } from "../quant/convention.js";
import { packedFilesOf, reachOf } from "../quant/module.js";
import { UNIT_ROUNDOFF } from "./tolerance.js";

/** An encoder rounds the weight, its scale and their quotient to the model's type before it picks a code. */
const ROUNDINGS_BEFORE_A_CODE = 3;

export type Comparer = (a: Matrix, b: Matrix) => Later<Comparison>;

/**
 * One type must be equal. Two types may both be casts of a third, so each side gets its own rounding. A quantized
 * value may lie half a step of its code from the other. `precisions` are the types that the two models compute in.
 */
export function comparer(session: Session, precisions: readonly FloatType[]): Comparer {
  return (a, b) => {
    const [fileA, fileB] = [a, b].map((matrix) => packedFilesOf(matrix)[0]);
    if (!fileA && !fileB) return session.compare(a, b, a.dtype === b.dtype ? [] : [a.dtype, b.dtype]);
    // With both reaches, one encoding could differ from itself by a whole code.
    const isOneEncoding = fileA && fileB && sameEncoding(fileA.module.convention, fileB.module.convention);
    const reaches = (isOneEncoding ? [b] : [a, b]).flatMap((matrix) => reachOf(matrix) ?? []);
    const roundoff = Math.max(...[...precisions, a.dtype, b.dtype].map((dtype) => UNIT_ROUNDOFF[dtype]));
    return session.compare(a, b, [], { reaches, relative: ROUNDINGS_BEFORE_A_CODE * roundoff });
  };
}
