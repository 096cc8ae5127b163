// A quantized module as the rest of the program sees it: a float tensor whose file is derived from codes and scales.
import type { DerivedFile } from "../addon/files.js";
import type { InputRounding, Packed } from "../addon/packed.js";
import type { Matrix } from "../addon/session.js";
import type { FileRef } from "../io/files.js";
import type { StoredTensor } from "../layout/storage.js";
import type { Convention, PartName } from "./convention.js";

export interface PackedModule {
  readonly convention: Convention;
  readonly parts: Readonly<Partial<Record<PartName, StoredTensor>>>;
}

/** One matrix of a module. */
export interface PackedFile extends DerivedFile<Packed> {
  readonly module: PackedModule;
}

/** What a checkpoint has beyond float weights. */
export interface Quantization {
  readonly modules: readonly PackedModule[];
  /** The FP8 scales of a layer's cached keys and values. */
  readonly cacheScales: ReadonlyMap<number, { readonly key: StoredTensor; readonly value: StoredTensor }>;
}

export function packedFileOf(file: FileRef): PackedFile | undefined {
  return "module" in file ? (file as PackedFile) : undefined;
}

export function packedFilesOf({ extents }: Pick<Matrix, "extents">): PackedFile[] {
  return extents.map(({ file }) => packedFileOf(file)).filter((file) => file !== undefined);
}

const roundings = new WeakMap<PackedFile, InputRounding | undefined>();

/** Read from its file once. */
export function inputRoundingOf(matrix: Matrix): InputRounding | undefined {
  const [file] = packedFilesOf(matrix);
  if (file && !roundings.has(file)) roundings.set(file, file.inputRounding?.());
  return file && roundings.get(file);
}

export function schemesOf({ modules }: Quantization): string {
  return [...new Set(modules.map(({ convention }) => convention.scheme))].join(" and ");
}

/** For each value, how far rounding to the nearest code can have moved it. Undefined unless all of it is packed. */
export function reachOf(matrix: Matrix): Matrix | undefined {
  const files = packedFilesOf(matrix);
  if (files.length < matrix.extents.length) return undefined;
  const extents = matrix.extents.map((extent, i) => ({
    ...extent,
    file: { ...extent.file, derivation: { ...files[i]?.derivation, gives: "reach" } },
  }));
  return { ...matrix, extents };
}

/** Reading this checks that every scale is finite. */
export function scalesOf(file: PackedFile): Matrix {
  const { derivation } = file;
  const [rows, cols] = [
    Math.ceil(derivation.rows / derivation.blockRows),
    Math.ceil(derivation.cols / derivation.blockCols),
  ];
  const view = { ...file, size: 4 * rows * cols, derivation: { ...derivation, gives: "scales", rows, cols } };
  return {
    rows,
    cols,
    dtype: "fp32",
    extents: [{ row: 0, col: 0, rows, cols, file: view, offset: 0, rowStride: cols, colStride: 1 }],
  };
}

/** Reading this checks that every column names a group. */
export function firstRowOf(file: PackedFile): Matrix {
  const { cols } = file.derivation;
  return {
    rows: 1,
    cols,
    dtype: "fp32",
    extents: [{ row: 0, col: 0, rows: 1, cols, file, offset: 0, rowStride: cols, colStride: 1 }],
  };
}
