// A vector plus a constant, computed as it is read.
import { cached } from "../base/collections.js";
import type { LocalFile } from "../io/files.js";
import { derivedFile, memoryFile } from "./files.js";
import { merged } from "./merged.js";
import type { Matrix } from "./session.js";

function column(rows: number, file: LocalFile): Matrix {
  const extent = { row: 0, col: 0, rows, cols: 1, file, offset: 0, rowStride: 1, colStride: 1 };
  return { rows, cols: 1, dtype: "fp32", extents: [extent] };
}

const constants = new Map<string, Matrix>();

export function constantVector(rows: number, value: number): Matrix {
  const name = `${rows} times ${value}`;
  return cached(constants, name, () =>
    column(
      rows,
      memoryFile(name, 4 * rows, () => new Uint8Array(new Float32Array(rows).fill(value).buffer)),
    ),
  );
}

/** In FP32, as an update of rank 1 whose factors are all ones. `name` is for messages. */
export function shifted(vector: Matrix, by: number, name: string): Matrix {
  const update = { b: constantVector(vector.rows, 1), a: constantVector(1, 1), scale: by };
  return column(vector.rows, derivedFile(name, name, merged(vector, update)));
}
