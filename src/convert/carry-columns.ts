// Carries the scales that a method such as AWQ keeps for a matrix's columns.
import { groupBy } from "../base/collections.js";
import { byteSize } from "../base/dtype.js";
import { present } from "../base/errors.js";
import type { Checkpoint, Output } from "../formats/format.js";
import { cannotCarry } from "../formats/packer.js";
import { readNow } from "../io/numbers.js";
import { intersect } from "../layout/box.js";
import type { Placement } from "../layout/placement.js";
import { packedFileOf } from "../quant/module.js";
import { placeIn } from "../quant/pack.js";
import type { FilePatch } from "./scalars.js";

/** All rows of a stored matrix share them, so whatever is joined in it must agree. */
export function columnPatches(source: Checkpoint, { packed = [] }: Output): FilePatch[] {
  return packed
    .filter(({ parts }) => parts.columns)
    .flatMap((target) =>
      [...groupBy(target.slot.placements, ({ plane }) => plane)].map(([plane, placements]) => {
        const [first, ...others] = placements.flatMap((placement) => columnsByRun(source, placement));
        const bytes = present(first);
        if (others.some((other) => !other.equals(bytes)))
          throw cannotCarry(
            `${target.slot.name} would join rows that have different scales for their columns`,
          );
        return { ...placeIn(target, "columns", { plane, planeRow: 0 }), bytes };
      }),
    );
}

/** The scales of a placement's columns, once for each run of its rows that the source stores apart. */
function columnsByRun({ weights }: Checkpoint, placement: Placement): Buffer[] {
  const pieces = present(weights.get(placement.tensor)).sources.flatMap((extent) => {
    const part = intersect(extent, placement);
    if (!part) return [];
    const { cols, columns } = present(packedFileOf(extent.file)).derivation;
    const { file, offset, dtype } = present(columns);
    const start = ((extent.offset / 4) % cols) + part.col - extent.col;
    return [{ ...part, bytes: readNow(file, offset + byteSize(dtype, start), byteSize(dtype, part.cols)) }];
  });
  return [...groupBy(pieces, ({ row }) => row).values()].map((run) =>
    Buffer.concat(run.toSorted((a, b) => a.col - b.col).map(({ bytes }) => bytes)),
  );
}
