// Why a tensor differs. Each guess says where in A a small piece of B should be found, and the piece is compared.
import { derivationOf } from "../addon/files.js";
import type { Comparison, Later, Matrix, Session } from "../addon/session.js";
import { range } from "../base/collections.js";
import type { Box } from "../layout/box.js";
import { crop, transposed } from "../layout/matrix.js";
import type { Comparer } from "./bounds.js";
import type { Pair } from "./pairs.js";
import type { Cause } from "./result.js";

export interface Diagnosis {
  readonly cause: Cause;
  readonly detail: string;
}

interface Guess extends Diagnosis {
  readonly a: Matrix;
  readonly b: Matrix;
}

/** A tensor of both models, and its first element that differs. */
interface Suspect {
  readonly name: string;
  readonly a: Matrix;
  readonly b: Matrix;
  readonly row: number;
  readonly col: number;
}

const PROBE_ROWS = 16;
/** Fewer values than this can be equal by chance. */
const FEWEST_VALUES = 4;

export function diagnose(
  session: Session,
  compare: Comparer,
  pair: Pair,
  found: Comparison,
  all: readonly Pair[],
): Later<Diagnosis | undefined> {
  if (!pair.a || !pair.b || found.apart < FEWEST_VALUES) return () => undefined;
  const [a, b] = [pair.a.matrix, pair.b.matrix];
  const suspect = { name: pair.name, a, b, row: Math.floor(found.first / a.cols), col: found.first % a.cols };
  const guesses = [
    ...otherTensors(suspect, all),
    ...transpositions(suspect),
    ...otherBlocks(suspect),
    ...otherRows(suspect),
  ];
  const probes = guesses
    .filter((guess) => guess.a.rows * guess.a.cols >= FEWEST_VALUES)
    .map(({ cause, detail, ...pieces }) => ({
      cause,
      detail,
      result: compare(pieces.a, pieces.b),
    }));
  const roundings = (
    a.dtype === b.dtype && !isDerived(a) && !isDerived(b) ? (["fp16", "bf16"] as const) : []
  ).map((dtype) => ({
    cause: "rounded" as const,
    detail: `The values agree to the precision of ${dtype}, so one side may have passed through it.`,
    result: session.compare(a, b, [dtype, "fp32"]),
  }));
  return () =>
    [...probes, ...roundings].find(({ result }) => result().apart === 0 && result().largestSize > 0);
}

const isDerived = ({ extents }: Matrix): boolean => extents.some(({ file }) => derivationOf(file));

/** A few rows around the first difference. */
function pieceOf({ a, row }: Suspect): Box {
  const rows = Math.min(PROBE_ROWS, a.rows);
  return { row: Math.min(row, a.rows - rows), col: 0, rows, cols: a.cols };
}

const FUSED = [/\.(gate|up)\./, /\.[kv]\./];
const [LAYER, EXPERT] = [/^(\w+\.)?layers\.\d+\./, /\.experts\.\d+\./];

function otherTensors(suspect: Suspect, all: readonly Pair[]): Guess[] {
  const piece = pieceOf(suspect);
  return all.flatMap(({ name, a }) => {
    const differsIn = (part: RegExp): boolean => name.replace(part, ".") === suspect.name.replace(part, ".");
    const isNeighbour = LAYER.exec(name)?.[0] === LAYER.exec(suspect.name)?.[0];
    const fits = a?.matrix.rows === suspect.a.rows && a.matrix.cols === suspect.a.cols;
    if (!fits || name === suspect.name || !(isNeighbour || differsIn(LAYER))) return [];
    const cause: Cause = !isNeighbour
      ? "layers permuted"
      : differsIn(EXPERT)
        ? "experts permuted"
        : FUSED.some(differsIn)
          ? "halves swapped"
          : "tensors swapped";
    return [
      {
        cause,
        detail: `B has A's ${name} in its place.`,
        a: crop(a.matrix, piece),
        b: crop(suspect.b, piece),
      },
    ];
  });
}

/** The bytes of the transpose under the old shape, which only a square matrix keeps apart from a new shape. */
function transpositions(suspect: Suspect): Guess[] {
  const { a, b } = suspect;
  const piece = pieceOf(suspect);
  const [turnedA, turnedB] = a.cols === 1 ? [] : [readAcross(a), readAcross(b)];
  const diagnosis = { cause: "transposed", detail: "B has the transpose of A's values." } as const;
  return [
    ...(turnedA ? [{ ...diagnosis, a: crop(turnedA, piece), b: crop(b, piece) }] : []),
    ...(turnedB ? [{ ...diagnosis, a: crop(a, piece), b: crop(turnedB, piece) }] : []),
  ];
}

/** The same bytes, column by column if they were read row by row, and the reverse. */
function readAcross(matrix: Matrix): Matrix | undefined {
  const {
    rows,
    cols,
    extents: [extent, ...others],
  } = matrix;
  if (rows === cols) return transposed(matrix);
  if (!extent || others.length > 0 || isDerived(matrix)) return undefined;
  if (extent.rowStride === cols && extent.colStride === 1)
    return { ...matrix, extents: [{ ...extent, rowStride: 1, colStride: rows }] };
  return extent.rowStride === 1 && extent.colStride === rows
    ? { ...matrix, extents: [{ ...extent, rowStride: cols, colStride: 1 }] }
    : undefined;
}

const RANK_COUNTS = [2, 4, 8, 16];

/** The shares of two ranks, say. */
function otherBlocks(suspect: Suspect): Guess[] {
  const piece = pieceOf(suspect);
  const along = (
    axis: "rows" | "columns",
    length: number,
    at: number,
    boxAt: (start: number, size: number) => Box,
  ): Guess[] =>
    RANK_COUNTS.filter((count) => length % count === 0).flatMap((count) => {
      const size = length / count;
      const own = Math.floor(at / size);
      return range(count)
        .filter((block) => block !== own)
        .map((block) => ({
          cause: count === 2 ? "halves swapped" : "blocks permuted",
          detail: `Of ${count} blocks of ${axis}, B has A's block ${block} in the place of block ${own}.`,
          a: crop(suspect.a, boxAt(block * size, size)),
          b: crop(suspect.b, boxAt(own * size, size)),
        }));
    });
  const { a, row, col } = suspect;
  return [
    ...(isRouter(suspect)
      ? []
      : along("rows", a.rows, row, (start, size) => ({
          ...piece,
          row: start,
          rows: Math.min(size, PROBE_ROWS),
        }))),
    ...along("columns", a.cols, col, (start, size) => ({ ...piece, col: start, cols: size })),
  ];
}

const isRouter = ({ name }: Suspect): boolean => name.includes(".router.");
const NEARBY_ROWS = 1024;

/** Heads in another order, RoPE's other pairing, or a router whose experts were renumbered. */
function otherRows(suspect: Suspect): Guess[] {
  const { a, b, row } = suspect;
  const rowOf = (matrix: Matrix, index: number): Matrix =>
    crop(matrix, { row: index, col: 0, rows: 1, cols: a.cols });
  return range(Math.min(NEARBY_ROWS, a.rows - row - 1), row + 1).map((other) => ({
    cause: isRouter(suspect) ? "experts permuted" : "rows permuted",
    detail: `B has A's row ${other} in the place of row ${row}.`,
    a: rowOf(a, other),
    b: rowOf(b, row),
  }));
}
