// Carries a source's codes and scales into the target unchanged, as copies of bytes.

import type { Place } from "../addon/packed.js";
import type { Task } from "../addon/transfer.js";
import { unique } from "../base/collections.js";
import { byteSize } from "../base/dtype.js";
import { present } from "../base/errors.js";
import type { Checkpoint, Output } from "../formats/format.js";
import { cannotCarry } from "../formats/packer.js";
import type { FileRef } from "../io/files.js";
import { readNow, readNumberNow } from "../io/numbers.js";
import { intersect } from "../layout/box.js";
import type { Placement } from "../layout/placement.js";
import { sizeOf } from "../layout/storage.js";
import type { LogicalTensor } from "../model/roles.js";
import { valuesOf } from "../quant/cache-scales.js";
import { bitsOf, WHOLE } from "../quant/convention.js";
import { type PackedFile, packedFileOf, packedFilesOf } from "../quant/module.js";
import { type PackedSlot, placeIn, planeOf } from "../quant/pack.js";
import type { ScaleValues } from "./scalars.js";

type Rows<F extends FileRef> = Place<F> & { readonly pitch: number };

function copyTask(
  from: Rows<PackedFile["derivation"]["codes"]["file"]>,
  to: Rows<FileRef>,
  rows: number,
  cols: number,
): Task {
  const box = { row: 0, col: 0, rows, cols };
  const extent = <F extends FileRef>({ file, offset, pitch }: Rows<F>) => ({
    ...box,
    file,
    offset,
    rowStride: pitch,
    colStride: 1,
  });
  return { box, from: "uint8", to: "uint8", sources: [extent(from)], replicas: [], targets: [extent(to)] };
}

/** Throws unless every cut of the target falls between blocks of the source. */
export function carryTasks(source: Checkpoint, { packed = [], copies = [] }: Output): Task[] {
  const whole = copies.map(({ from, to }) =>
    copyTask(
      { ...present(from.chunks[0]), pitch: 0 },
      { ...present(to.chunks[0]), pitch: 0 },
      1,
      sizeOf(from),
    ),
  );
  return [
    ...whole,
    ...packed.flatMap((slot) =>
      slot.slot.placements.flatMap((placement) => placementTasks(source, slot, placement)),
    ),
  ];
}

function placementTasks({ weights }: Checkpoint, packed: PackedSlot, placement: Placement): Task[] {
  const { block, packing, code } = packed.convention;
  const [codeRows, codeCols] = packing === "row pairs" ? [2, 1] : [1, 8 / bitsOf(code)];
  const rowScales = new Map<number, Buffer>();
  return present(weights.get(placement.tensor)).sources.flatMap((extent) => {
    const part = intersect(extent, placement);
    if (!part) return [];
    const file = packedFileOf(extent.file);
    if (!file) throw cannotCarry(`Only a part of ${placement.tensor.name} is quantized`);
    const { rows, cols, codes, scales } = file.derivation;
    if (placement.rowStep > 1 || extent.rowStride !== cols)
      throw cannotCarry(`The rows of ${placement.tensor.name} alternate with another tensor's`);
    // The part's corner, in the source's matrix and in the target's.
    const from = [
      Math.floor(extent.offset / 4 / cols) + part.row - extent.row,
      ((extent.offset / 4) % cols) + part.col - extent.col,
    ] as const;
    const to = [placement.planeRow + part.row - placement.row, part.col - placement.col] as const;
    const isWhole = (axis: 0 | 1, step: number): boolean => {
      const size = axis === 0 ? part.rows : part.cols;
      const ends =
        from[axis] + size === (axis === 0 ? rows : cols) && to[axis] + size === planeOf(packed.slot)[axis];
      return (
        step === WHOLE || (from[axis] % step === 0 && to[axis] % step === 0 && (size % step === 0 || ends))
      );
    };
    if (
      ![isWhole(0, block[0]), isWhole(1, block[1]), isWhole(0, codeRows), isWhole(1, codeCols)].every(Boolean)
    ) {
      throw cannotCarry(`${packed.slot.name} would cut through the blocks of ${placement.tensor.name}`);
    }
    const copy = (
      name: "codes" | "scales",
      start: Rows<typeof codes.file>,
      [down, across]: readonly [number, number],
      bytes: number,
    ): Task => {
      const [target, steps] = [
        placeIn(packed, name, { plane: placement.plane, planeRow: to[0] }),
        (count: number, step: number) => Math.floor(count / step),
      ];
      return copyTask(
        {
          ...start,
          offset: start.offset + steps(from[0], down) * start.pitch + steps(from[1], across) * bytes,
        },
        { ...target, offset: target.offset + steps(to[1], across) * bytes },
        Math.ceil(part.rows / down),
        Math.max(1, Math.ceil(part.cols / across)) * bytes,
      );
    };
    const codeTask = copy("codes", codes, [codeRows, codeCols], 1);
    if (block[0] === WHOLE) return [codeTask];
    const size = byteSize(scales.dtype, 1);
    const scaleTask = copy(
      "scales",
      { ...scales, pitch: Math.max(1, Math.ceil(cols / block[1])) * size },
      block,
      size,
    );
    if (block[1] === WHOLE && part.cols < placement.cols)
      requireSameRowScales(scaleTask, rowScales, part.row, placement.tensor);
    return [codeTask, scaleTask];
  });
}

/** Ranks that each have some columns of a row may each have found a scale of their own for it. */
function requireSameRowScales(
  { sources: [from] }: Task,
  seen: Map<number, Buffer>,
  row: number,
  tensor: LogicalTensor,
): void {
  const { file, offset, rows, cols } = present(from);
  const bytes = readNow(file, offset, rows * cols);
  if (!(seen.get(row) ?? bytes).equals(bytes))
    throw cannotCarry(`The ranks' shares of ${tensor.name} have different scales`);
  seen.set(row, bytes);
}

/** What the target has one value for must be one value in the source. */
export function carriedScales({ weights, quantization }: Checkpoint): ScaleValues {
  const one = (
    tensors: readonly LogicalTensor[],
    what: string,
    read: (file: PackedFile) => number,
  ): number => {
    const files = tensors.flatMap((tensor) =>
      packedFilesOf({ extents: present(weights.get(tensor)).sources }),
    );
    const [value, other] = unique(files.map(read));
    if (other !== undefined)
      throw cannotCarry(
        `${present(tensors[0]).name} and what is stored with it have different ${what} scales, and the target has one`,
      );
    return present(value);
  };
  return {
    weight: (tensors) =>
      one(tensors, "weight", ({ derivation: { global, scales } }) => {
        const { file, offset, dtype } = global ?? scales;
        return readNumberNow(file, offset, dtype);
      }),
    input: (tensors) => one(tensors, "input", (file) => present(file.inputRounding)().scale),
    cache(layer, part) {
      const tensor = present(quantization?.cacheScales.get(layer))[part];
      const [value, other] = valuesOf(tensor);
      if (other !== undefined)
        throw cannotCarry(`${tensor.name} has a scale for each head, and the target has one`);
      return present(value);
    },
  };
}
