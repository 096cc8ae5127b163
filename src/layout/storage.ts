// From placements in a stored tensor to positions in files.
import type { Checksum, Extent } from "../addon/transfer.js";
import { flatMap, groupBy, product, range } from "../base/collections.js";
import { byteSize, type DType } from "../base/dtype.js";
import type { FileRef, LocalFile } from "../io/files.js";
import type { LogicalTensor } from "../model/roles.js";
import { type Box, intersect } from "./box.js";
import type { Slot } from "./placement.js";

export interface TensorHeader {
  readonly name: string;
  readonly dtype: DType;
  readonly shape: readonly number[];
}

/** A block of a stored tensor that lies in one file. `offset` is in bytes and `strides` are in elements. */
export interface Chunk<F extends FileRef = LocalFile> {
  readonly origin: readonly number[];
  readonly shape: readonly number[];
  readonly strides: readonly number[];
  readonly file: F;
  readonly offset: number;
  readonly checksum?: Checksum | undefined;
}

export interface StoredTensor<F extends FileRef = LocalFile> extends TensorHeader {
  readonly chunks: readonly Chunk<F>[];
}

/** An extent that knows what it holds, and the name under which its file holds it. */
export interface TensorExtent<F extends FileRef = LocalFile> extends Extent<F> {
  readonly tensor: LogicalTensor;
  readonly stored: TensorHeader;
}

export function sizeOf({ dtype, shape }: Omit<TensorHeader, "name">): number {
  return byteSize(dtype, product(shape));
}

export function denseStrides(shape: readonly number[]): number[] {
  const strides = shape.map(() => 1);
  for (let axis = shape.length - 1; axis > 0; axis--)
    strides[axis - 1] = (strides[axis] ?? 1) * (shape[axis] ?? 1);
  return strides;
}

/** A tensor that lies whole and row-major at `offset`. */
export function denseTensor<F extends FileRef>(
  { name, dtype, shape }: TensorHeader,
  file: F,
  offset: number,
  checksum?: Checksum,
): StoredTensor<F> {
  const chunk = { origin: shape.map(() => 0), shape, strides: denseStrides(shape), file, offset, checksum };
  return { name, dtype, shape, chunks: [chunk] };
}

/** The same bytes under another shape. Undefined unless they lie whole and row-major. */
export function reshape(tensor: StoredTensor, shape: readonly number[]): StoredTensor | undefined {
  const [chunk, ...others] = tensor.chunks;
  if (!chunk || others.length > 0 || product(chunk.shape) !== product(shape)) return undefined;
  const dense = denseStrides(chunk.shape);
  const isDense = chunk.shape.every((size, axis) => size === 1 || chunk.strides[axis] === dense[axis]);
  return isDense ? denseTensor({ ...tensor, shape }, chunk.file, chunk.offset, chunk.checksum) : undefined;
}

/** Intersects a slot's placements with the chunks of the tensor that fills it. */
export function extentsOf<F extends FileRef>(slot: Slot, stored: StoredTensor<F>): TensorExtent<F>[] {
  const sheets = flatMap(stored.chunks, (chunk) => sheetsOf(chunk, slot));
  const byPlane = slot.stackRank > 0 ? groupBy(sheets, ({ plane }) => plane) : undefined;
  const extents: TensorExtent<F>[] = [];
  for (const { tensor, plane, planeRow, planeCol, rowStep, row, col, rows, cols } of slot.placements) {
    // The first of the placement's rows that lies at or below a row of the plane.
    const ownRow = (inPlane: number): number => Math.ceil((inPlane - planeRow) / rowStep);
    for (const sheet of byPlane ? (byPlane.get(plane) ?? []) : sheets) {
      const top = ownRow(sheet.row);
      const bottom = ownRow(sheet.row + sheet.rows);
      const part = intersect(
        { row: 0, col: 0, rows, cols },
        { row: top, col: sheet.col - planeCol, rows: bottom - top, cols: sheet.cols },
      );
      if (!part) continue;
      const { rowStride, colStride, chunk } = sheet;
      const down = planeRow + part.row * rowStep - sheet.row;
      const across = planeCol + part.col - sheet.col;
      extents.push({
        row: row + part.row,
        col: col + part.col,
        rows: part.rows,
        cols: part.cols,
        file: chunk.file,
        offset: chunk.offset + byteSize(stored.dtype, sheet.start + down * rowStride + across * colStride),
        rowStride: rowStride * rowStep,
        colStride,
        checksum: chunk.checksum,
        tensor,
        stored,
      });
    }
  }
  return extents;
}

/** What a chunk holds of one plane, in the plane's [out, in] coordinates. `start` counts elements. */
interface Sheet<F extends FileRef> extends Box {
  readonly chunk: Chunk<F>;
  readonly plane: number;
  readonly start: number;
  readonly rowStride: number;
  readonly colStride: number;
}

export function sheetsOf<F extends FileRef>(
  chunk: Chunk<F>,
  { shape, stackRank, transposed }: Pick<Slot, "shape" | "stackRank" | "transposed">,
): Sheet<F>[] {
  const { origin, strides } = chunk;
  const rowAxis = transposed ? stackRank + 1 : stackRank;
  const colAxis = transposed ? stackRank : stackRank + 1;
  // A vector has no column axis.
  const sheet = (plane: number, start: number): Sheet<F> => ({
    row: origin[rowAxis] ?? 0,
    col: origin[colAxis] ?? 0,
    rows: chunk.shape[rowAxis] ?? 1,
    cols: chunk.shape[colAxis] ?? 1,
    rowStride: strides[rowAxis] ?? 1,
    colStride: strides[colAxis] ?? 1,
    chunk,
    plane,
    start,
  });
  const from = (axis: number, plane: number, start: number): Sheet<F>[] =>
    axis === stackRank
      ? [sheet(plane, start)]
      : flatMap(range(chunk.shape[axis] ?? 1), (i) =>
          from(
            axis + 1,
            plane * (shape[axis] ?? 1) + (origin[axis] ?? 0) + i,
            start + i * (strides[axis] ?? 1),
          ),
        );
  return from(0, 0, 0);
}

/** Every index into an array of this shape, in row-major order. */
export function indicesIn(shape: readonly number[]): number[][] {
  return shape.reduce<number[][]>(
    (prefixes, size) => flatMap(prefixes, (prefix) => range(size).map((i) => [...prefix, i])),
    [[]],
  );
}
