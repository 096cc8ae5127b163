import type { Box, ByteRange } from "../addon/transfer.js";

export type { Box };

export function area(box: Box): number {
  return box.rows * box.cols;
}

export function intersect(a: Box, b: Box): Box | undefined {
  const row = Math.max(a.row, b.row);
  const col = Math.max(a.col, b.col);
  const rows = Math.min(a.row + a.rows, b.row + b.rows) - row;
  const cols = Math.min(a.col + a.cols, b.col + b.cols) - col;
  return rows > 0 && cols > 0 ? { row, col, rows, cols } : undefined;
}

export function contains(box: Box, row: number, col: number): boolean {
  return intersect(box, { row, col, rows: 1, cols: 1 }) !== undefined;
}

/** The smallest box around some. */
export function hull(boxes: readonly Box[]): Box {
  const least = (edge: (box: Box) => number): number =>
    boxes.reduce((low, box) => Math.min(low, edge(box)), Infinity);
  const [row, col] = [least((box) => box.row), least((box) => box.col)];
  return {
    row,
    col,
    rows: -least((box) => row - box.row - box.rows),
    cols: -least((box) => col - box.col - box.cols),
  };
}

/** In order, with those that touch or overlap made one. */
export function mergeRanges(ranges: readonly ByteRange[]): ByteRange[] {
  const merged: { offset: number; size: number }[] = [];
  for (const { offset, size } of ranges.toSorted((a, b) => a.offset - b.offset)) {
    const last = merged.at(-1);
    if (last && offset <= last.offset + last.size)
      last.size = Math.max(last.size, offset + size - last.offset);
    else merged.push({ offset, size });
  }
  return merged;
}

/** Separates boxes into a set that does not overlap, earlier ones first, and the rest, which repeat them. */
export function separateReplicas<B extends Box>(boxes: readonly B[]): { originals: B[]; replicas: B[] } {
  const originals: B[] = [];
  const replicas: B[] = [];
  for (const box of boxes)
    (originals.some((original) => overlap(original, box)) ? replicas : originals).push(box);
  // A list that has grown keeps room for 16 more, and its copy does not.
  return { originals: originals.slice(), replicas: replicas.slice() };
}

function overlap(a: Box, b: Box): boolean {
  return a.row < b.row + b.rows && b.row < a.row + a.rows && a.col < b.col + b.cols && b.col < a.col + a.cols;
}
