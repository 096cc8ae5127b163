// The second check: every logical tensor, whether or not a token reaches it, and every copy of one.

import type { Comparison, Later, Matrix, Session } from "../addon/session.js";
import { withCommas } from "../base/digits.js";
import { present } from "../base/errors.js";
import { plural } from "../base/text.js";
import { type Checkpoint, matrixOf } from "../formats/format.js";
import { contains } from "../layout/box.js";
import { crop } from "../layout/matrix.js";
import type { TensorExtent } from "../layout/storage.js";
import type { LogicalTensor } from "../model/roles.js";
import { packedFilesOf } from "../quant/module.js";
import type { Comparer } from "./bounds.js";
import { formatFigure, normalised } from "./figures.js";
import { describeShape, type Pair } from "./pairs.js";
import type { WeightDifference } from "./result.js";
import { MOST_QUANTIZED_NMSE, UNIT_ROUNDOFF } from "./tolerance.js";

export interface Finding {
  readonly difference?: WeightDifference | undefined;
  /** The NMSE that rounding may have put into a tensor that passes. 0 if its values are equal. */
  readonly noise: number;
}

export interface PairFinding extends Finding {
  readonly pair: Pair;
  /** Absent if the two sides have nothing to compare. */
  readonly comparison?: Comparison;
}

/** `b` is the checkpoint whose names the findings use. */
export function comparePair(compare: Comparer, pair: Pair, b: Checkpoint): Later<PairFinding> {
  const { name: tensor, layer, a: left, b: right } = pair;
  if (!left || !right || left.matrix.rows !== right.matrix.rows) {
    const detail = `${tensor} is ${describeShape(left?.tensor)} in A and ${describeShape(right?.tensor)} in B.`;
    return () => ({
      pair,
      noise: 0,
      difference: { tensor, layer, detail, cause: left && right ? null : "missing" },
    });
  }
  const later = compare(left.matrix, right.matrix, {
    ...left,
    ...right,
    slack: (left.slack ?? 0) + (right.slack ?? 0),
  });
  return () => {
    const comparison = later();
    const { apart, first, largestError, squaredError } = comparison;
    if (apart === 0) {
      const detail = scaleProblem(tensor, left.matrix, right.matrix, comparison);
      if (detail) return { pair, noise: 0, difference: { tensor, layer, detail, cause: null } };
      const roundoff = Math.max(
        ...[left, right].map((side) => UNIT_ROUNDOFF[side.centredAs ?? side.matrix.dtype]),
      );
      // The measured error counts too, because values near zero lose more than the roundoff says.
      return {
        pair,
        comparison,
        noise: largestError === 0 ? 0 : Math.max(roundoff ** 2, normalised(comparison)),
      };
    }
    const { rows, cols } = left.matrix;
    const [row, col] = [Math.floor(first / cols), first % cols];
    const holder = present(
      present(b.weights.get(right.tensor)).sources.find((extent) => contains(extent, row, col)),
    );
    const finite = Number.isFinite(largestError) && !Number.isNaN(squaredError);
    const detail =
      `${tensor} (${where(holder)}) differs in ${withCommas(apart)} of ${plural(rows * cols, "value")}` +
      `${finite ? `, by up to ${formatFigure(largestError)}` : ", and holds NaN or infinity"}: ${firstApart(right.tensor, row, col, comparison, "A", "B")}.`;
    return {
      pair,
      comparison,
      noise: 0,
      difference: { tensor, layer, detail, cause: finite ? null : "not finite" },
    };
  };
}

/** For a tensor whose values are all within their bounds. */
function scaleProblem(tensor: string, a: Matrix, b: Matrix, comparison: Comparison): string | undefined {
  const error = normalised(comparison);
  const isPacked = [a, b].some((matrix) => packedFilesOf(matrix).length > 0);
  return isPacked && error > MOST_QUANTIZED_NMSE
    ? `${tensor} has scales so coarse that its NMSE is ${formatFigure(error)}.`
    : undefined;
}

/** Compares each replica with the copy that conversions use. */
export function compareCopies(session: Session, { weights }: Checkpoint, side: string): Later<Finding>[] {
  return [...weights].flatMap(([tensor, { dtype, replicas }]) =>
    replicas.map((replica) => {
      const copy = {
        rows: replica.rows,
        cols: replica.cols,
        dtype,
        extents: [{ ...replica, row: 0, col: 0 }],
      };
      const later = session.compare(crop(matrixOf(weights, tensor), replica), copy);
      return (): Finding => {
        const comparison = later();
        if (comparison.apart === 0) return { noise: 0 };
        const [row, col] = [
          replica.row + Math.floor(comparison.first / replica.cols),
          replica.col + (comparison.first % replica.cols),
        ];
        const detail = `${side} has a copy of ${tensor.name} that differs (${where(replica)}): ${firstApart(tensor, row, col, comparison, "the first", "the copy")}.`;
        const noise = normalised(comparison);
        return {
          noise,
          difference: {
            tensor: tensor.name,
            layer: tensor.layer ?? null,
            detail,
            cause: Number.isFinite(noise) ? "copies differ" : "not finite",
          },
        };
      };
    }),
  );
}

export const where = ({ stored, file }: TensorExtent): string => `${stored.name} in ${file.name}`;

export const positionIn = ({ isVector }: LogicalTensor, row: number, col: number): string =>
  isVector ? `[${row}]` : `[${row}, ${col}]`;

function firstApart(
  tensor: LogicalTensor,
  row: number,
  col: number,
  { firstA, firstB }: Comparison,
  a: string,
  b: string,
): string {
  const [x, y] = [firstA, firstB].map((value) => Number(value.toPrecision(9)));
  return `${positionIn(tensor, row, col)} is ${x} in ${a} and ${y} in ${b}`;
}
