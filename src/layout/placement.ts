// Fusing, interleaving, padding, splitting and transposing, as arithmetic on boxes.
import { sum } from "../base/collections.js";
import type { FloatType } from "../base/dtype.js";
import { present } from "../base/errors.js";
import type { LogicalTensor } from "../model/roles.js";
import { type Box, intersect } from "./box.js";

/**
 * A box of a logical tensor, and where its first element lies in a stored tensor. A stored tensor is a stack of
 * planes (one for each layer or expert that it holds), and `planeRow` and `planeCol` count within one plane,
 * before any transposition. What no placement covers is padding, and is zero.
 */
export interface Placement extends Box {
  readonly tensor: LogicalTensor;
  readonly plane: number;
  readonly planeRow: number;
  readonly planeCol: number;
  /** Its rows lie this far apart in the plane. More than 1 where parts alternate row by row. */
  readonly rowStep: number;
}

/** A stored tensor as a mapping describes it. */
export interface Slot {
  readonly name: string;
  readonly shape: readonly number[];
  /** How many leading axes count planes. The others are one plane: a vector or a matrix. */
  readonly stackRank: number;
  /** The planes are stored [in, out]. */
  readonly transposed: boolean;
  /** What it is made of. A rank's share may have no placement for one: it can be all padding, say. */
  readonly tensors: readonly LogicalTensor[];
  readonly placements: readonly Placement[];
  /** Where the format fixes its type, whatever the model's is. */
  readonly dtype?: FloatType | undefined;
}

/** One of `count` equal shares. */
export interface Share {
  readonly index: number;
  readonly count: number;
}

export interface Arrangement {
  /** Parts alternate this many times: all of group 0, then all of group 1. */
  readonly groups: number;
  /** The parts alternate row by row. They are of one height. */
  readonly interleaved?: boolean | undefined;
  /** Zero rows are added up to this many. */
  readonly paddedRows?: number | undefined;
  /** A part is never cut finer than this many rows. If it has too few for every turn, turns repeat a piece. */
  readonly leastRows?: number | undefined;
  readonly split?:
    | { readonly axis: "out" | "in"; readonly eachPart: boolean; readonly share: Share }
    | undefined;
}

export interface Plane {
  readonly rows: number;
  readonly cols: number;
  readonly placements: readonly Placement[];
}

/** Lays the parts one below the other, and keeps the share that one rank holds. */
export function arrange(parts: readonly LogicalTensor[], arrangement: Arrangement, plane: number): Plane {
  const { groups, paddedRows, leastRows = 0, split } = arrangement;
  if (arrangement.interleaved && parts.length > 1) return interleave(parts, split, plane);
  // Giving each rank its slice of every part is interleaving by ranks, then a plain split.
  const turns = parts.length > 1 ? groups * (split?.eachPart ? split.share.count : 1) : 1;
  const heightOf = ({ rows }: LogicalTensor): number =>
    rows < turns * leastRows ? leastRows : divide(rows, turns);
  const rows = paddedRows ?? turns * sum(parts.map(heightOf));
  const cols = parts[0]?.cols ?? 0;
  const window = shareOf(
    { row: 0, col: 0, rows, cols },
    parts[0]?.isVector && split?.axis === "in" ? undefined : split,
  );

  const placements: Placement[] = [];
  let top = 0;
  for (let turn = 0; turn < turns; turn++) {
    for (const tensor of parts) {
      const height = heightOf(tensor);
      const kept = intersect({ row: top, col: 0, rows: height, cols }, window);
      if (kept) {
        const piece = Math.floor(turn / divide(turns * height, tensor.rows));
        const row = piece * height + kept.row - top;
        placements.push({
          row,
          col: kept.col,
          rows: kept.rows,
          cols: kept.cols,
          tensor,
          plane,
          planeRow: kept.row - window.row,
          planeCol: kept.col - window.col,
          rowStep: 1,
        });
      }
      top += height;
    }
  }
  // A list that has grown keeps room for 16 more, and its copy does not.
  return { rows: window.rows, cols: window.cols, placements: placements.slice() };
}

/** A rank's share of alternating rows has the same share of every part. */
function interleave(parts: readonly LogicalTensor[], split: Arrangement["split"], plane: number): Plane {
  const { rows, cols, isVector } = present(parts[0]);
  if (parts.some((part) => part.rows !== rows))
    throw new RangeError("parts of unequal height cannot alternate row by row");
  const share = shareOf({ row: 0, col: 0, rows, cols }, isVector && split?.axis === "in" ? undefined : split);
  const placements = parts.map((tensor, i) => ({
    ...share,
    tensor,
    plane,
    planeRow: i,
    planeCol: 0,
    rowStep: parts.length,
  }));
  return { rows: share.rows * parts.length, cols: share.cols, placements };
}

function shareOf(whole: Box, split: Arrangement["split"]): Box {
  if (!split) return whole;
  const { index, count } = split.share;
  const { rows, cols } = whole;
  const size = divide(split.axis === "out" ? rows : cols, count);
  return split.axis === "out"
    ? { row: index * size, col: 0, rows: size, cols }
    : { row: 0, col: index * size, rows, cols: size };
}

/** Formats refuse layouts that do not divide, so only a wrong mapping gets here with a remainder. */
function divide(size: number, count: number): number {
  if (size % count !== 0)
    throw new RangeError(`${size} rows or columns cannot be cut into ${count} equal parts`);
  return size / count;
}
