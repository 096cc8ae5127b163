// The small tensors of a quantized output: one scale for a matrix, an input or a cache, and stated shapes.
import { groupBy, unique } from "../base/collections.js";
import { present } from "../base/errors.js";
import type { Patch } from "../containers/output.js";
import type { Output } from "../formats/format.js";
import type { FileRef } from "../io/files.js";
import type { LogicalTensor } from "../model/roles.js";
import { type Convention, type PartName, WHOLE } from "../quant/convention.js";
import { type PackedSlot, placeIn, planeOf } from "../quant/pack.js";

/** `tensors` are all that share the scale. */
export interface ScaleValues {
  weight(tensors: readonly LogicalTensor[], convention: Convention): number;
  input(tensors: readonly LogicalTensor[], convention: Convention): number;
  cache(layer: number, part: "key" | "value"): number;
}

export type FilePatch = Patch & { readonly file: FileRef };

const bytesOf = (array: Float32Array | BigInt64Array): Uint8Array => new Uint8Array(array.buffer);

export function scalarPatches({ packed = [], cacheScales = [] }: Output, values: ScaleValues): FilePatch[] {
  const caches = cacheScales.map(({ stored, layer, of }) => {
    const { file, offset } = present(stored.chunks[0]);
    return {
      file,
      offset,
      bytes: bytesOf(Float32Array.of(Math.max(...of.map((part) => values.cache(layer, part))))),
    };
  });
  return [...packed.flatMap((slot) => patchesOf(slot, values)), ...caches];
}

function patchesOf(packed: PackedSlot, values: ScaleValues): FilePatch[] {
  const { slot, convention, parts } = packed;
  return [...groupBy(slot.placements, ({ plane }) => plane)].flatMap(([plane, placements]) => {
    const tensors = unique(placements.map(({ tensor }) => tensor));
    const patch = (part: PartName, make: () => Float32Array | BigInt64Array): FilePatch[] =>
      parts[part] ? [{ ...placeIn(packed, part, { plane, planeRow: 0 }), bytes: bytesOf(make()) }] : [];
    const shared = convention.input?.shared;
    return [
      ...patch(convention.block[0] === WHOLE ? "scales" : "global", () =>
        Float32Array.of(values.weight(tensors, convention)),
      ),
      ...(shared && plane > 0
        ? []
        : patch("input", () => Float32Array.of(values.input(shared ? slot.tensors : tensors, convention)))),
      ...patch("size", () => BigInt64Array.from(planeOf(slot), BigInt)),
    ];
  });
}
