// Views of stored matrices. None of them reads or copies anything.
import type { Matrix } from "../addon/session.js";
import { product, range } from "../base/collections.js";
import { byteSize, type FloatType } from "../base/dtype.js";
import { present } from "../base/errors.js";
import { type Box, intersect } from "./box.js";
import { type StoredTensor, sheetsOf } from "./storage.js";

export type { Matrix };

/** The matrices, or vectors, that a tensor stacks along its first `stackRank` axes. */
export function planesOf(tensor: StoredTensor, dtype: FloatType, stackRank: number): Matrix[] {
  const { shape } = tensor;
  const [rows = 1, cols = 1] = shape.slice(stackRank);
  const planes = range(product(shape.slice(0, stackRank))).map((): Matrix["extents"][number][] => []);
  for (const chunk of tensor.chunks) {
    for (const { plane, start, chunk: _, ...place } of sheetsOf(chunk, {
      shape,
      stackRank,
      transposed: false,
    })) {
      planes[plane]?.push({ ...place, file: chunk.file, offset: chunk.offset + byteSize(dtype, start) });
    }
  }
  return planes.map((extents) => ({ rows, cols, dtype, extents }));
}

export function crop({ dtype, extents }: Matrix, box: Box): Matrix {
  const kept = extents.flatMap((extent) => {
    const part = intersect(extent, box);
    if (!part) return [];
    const skipped = (part.row - extent.row) * extent.rowStride + (part.col - extent.col) * extent.colStride;
    const offset = extent.offset + byteSize(dtype, skipped);
    return [{ ...extent, ...part, row: part.row - box.row, col: part.col - box.col, offset }];
  });
  return { rows: box.rows, cols: box.cols, dtype, extents: kept };
}

export function band(matrix: Matrix, row: number, rows: number): Matrix {
  return row === 0 && rows === matrix.rows ? matrix : crop(matrix, { row, col: 0, rows, cols: matrix.cols });
}

/** The rows `first`, `first + step` and so on, `rows` of them. */
export function steppedBand(matrix: Matrix, first: number, rows: number, step: number): Matrix {
  if (step === 1) return band(matrix, first, rows);
  const extents = band(matrix, first, (rows - 1) * step + 1).extents.flatMap((extent) => {
    const [top, bottom] = [Math.ceil(extent.row / step), Math.ceil((extent.row + extent.rows) / step)];
    const offset = extent.offset + byteSize(matrix.dtype, (top * step - extent.row) * extent.rowStride);
    return top < bottom
      ? [{ ...extent, row: top, rows: bottom - top, offset, rowStride: extent.rowStride * step }]
      : [];
  });
  return { ...matrix, rows, extents };
}

export function transposed({ rows, cols, dtype, extents }: Matrix): Matrix {
  const turned = extents.map((extent) => ({
    ...extent,
    ...{ row: extent.col, col: extent.row, rows: extent.cols, cols: extent.rows },
    ...{ rowStride: extent.colStride, colStride: extent.rowStride },
  }));
  return { rows: cols, cols: rows, dtype, extents: turned };
}

/** One beside the other. They share their height and their type. */
export function stackColumns(parts: readonly Matrix[]): Matrix {
  return transposed(stackRows(parts.map(transposed)));
}

/** One below the other. They share their width and their type. */
export function stackRows(parts: readonly Matrix[]): Matrix {
  let rows = 0;
  const extents = parts.flatMap((part) => {
    const top = rows;
    rows += part.rows;
    return part.extents.map((extent) => ({ ...extent, row: top + extent.row }));
  });
  return { ...present(parts[0]), rows, extents };
}
