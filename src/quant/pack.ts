// Writing: the stored tensors that take the place of a float one, and where each box of it goes in them.
import type { Place } from "../addon/packed.js";
import { product } from "../base/collections.js";
import { byteSize } from "../base/dtype.js";
import { present } from "../base/errors.js";
import type { FileRef } from "../io/files.js";
import type { Placement, Slot } from "../layout/placement.js";
import { type StoredTensor, sizeOf, type TensorHeader } from "../layout/storage.js";
import { bitsOf, type Convention, PART_NAMES, type PartName, partShape } from "./convention.js";

/** A slot that is written quantized. */
export interface PackedSlot<F extends FileRef = FileRef> {
  readonly slot: Slot;
  readonly convention: Convention;
  readonly parts: Readonly<Partial<Record<PartName, StoredTensor<F>>>>;
}

/** Codes are always [out, in], even where the float tensor is stored the other way round. */
export function planeOf({ shape, stackRank, transposed }: Slot): [rows: number, cols: number] {
  const [first = 1, second = 1] = shape.slice(stackRank);
  return transposed ? [second, first] : [first, second];
}

export function moduleName({ name }: Slot): string {
  return name.replace(/\.weight$/, "");
}

/** A parameter that is not its module's `weight`, such as a stack of experts. */
export const isBare = (slot: Slot): boolean => moduleName(slot) === slot.name;

export function partHeaders(
  slot: Slot,
  convention: Convention,
): (TensorHeader & { readonly part: PartName })[] {
  return PART_NAMES.flatMap((part) => {
    const rule = convention[part];
    if (!rule || (rule.optional && part !== "input")) return [];
    const dtype = present(rule.dtypes[0]);
    const own = partShape(convention, part, dtype, ...planeOf(slot));
    const stack = part === "input" && convention.input?.shared ? [] : slot.shape.slice(0, slot.stackRank);
    const shape = [...stack, ...{ matrix: own, vector: [product(own)], scalar: [] }[rule.form ?? "matrix"]];
    return [{ name: moduleName(slot) + rule.suffix, dtype, shape, part }];
  });
}

/** Why a slot's boxes do not fall on whole blocks and bytes, if they do not. Blocks of several rows may be partial. */
export function misfit(
  slot: Slot,
  { block: [blockRows, blockCols], packing, code, size }: Convention,
): string | undefined {
  const step =
    blockRows === 1 && Number.isFinite(blockCols) ? blockCols : packing === "rows" ? 8 / bitsOf(code) : 1;
  for (const { tensor, rows, cols, planeRow, rowStep } of slot.placements) {
    if (rowStep > 1 && !(blockRows === 1 && Number.isFinite(blockCols) && packing === "rows"))
      return `${slot.name} has parts that alternate row by row, which needs blocks that lie within a row.`;
    if (cols % step !== 0) {
      const width =
        cols === tensor.cols ? `is ${cols} wide` : `is split into ${cols} of its ${tensor.cols} columns`;
      return `${slot.name} ${width}, which groups of ${step} do not divide.`;
    }
    const perWord = 32 / bitsOf(code);
    if (size && cols % perWord !== 0)
      return `${slot.name} is ${cols} wide, and codes are packed ${perWord} to a word.`;
    if (packing === "row pairs" && (rows % 2 !== 0 || planeRow % 2 !== 0))
      return `${slot.name} has a part of ${rows} rows, and rows are packed in pairs.`;
  }
  return undefined;
}

/** Where a part has what belongs to a row of a plane, and how many bytes lie between its own rows. */
export function placeIn(
  { slot, convention, parts }: PackedSlot,
  part: PartName,
  { plane, planeRow }: Pick<Placement, "plane" | "planeRow">,
): Place<FileRef> & { pitch: number } {
  const stored = present(parts[part]);
  const { file, offset } = present(stored.chunks[0]);
  const shape = partShape(convention, part, stored.dtype, ...planeOf(slot));
  const [size, pitch] = [
    sizeOf({ dtype: stored.dtype, shape }),
    byteSize(stored.dtype, product(shape.slice(1))),
  ];
  const rowsEach =
    part === "codes"
      ? convention.packing === "row pairs"
        ? 2
        : 1
      : part === "scales"
        ? convention.block[0]
        : Infinity;
  return {
    file,
    offset: offset + (size < sizeOf(stored) ? plane * size : 0) + Math.floor(planeRow / rowsEach) * pitch,
    pitch,
  };
}
