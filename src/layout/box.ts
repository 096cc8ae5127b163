import type { Box } from "../addon/transfer.js";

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
