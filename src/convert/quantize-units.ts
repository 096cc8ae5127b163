// The matrices that are encoded, and where their codes and scales go.
import type { EncodeTarget } from "../addon/packed.js";
import type { Matrix } from "../addon/session.js";
import { groupBy, unique } from "../base/collections.js";
import { present, ShardsmithError } from "../base/errors.js";
import { type Checkpoint, matrixOf } from "../formats/format.js";
import { type Box, hull } from "../layout/box.js";
import { band, crop, stackColumns, stackRows } from "../layout/matrix.js";
import type { Placement } from "../layout/placement.js";
import type { LogicalTensor } from "../model/roles.js";
import { type Convention, WHOLE } from "../quant/convention.js";
import { weightKey } from "../quant/groups.js";
import { type PackedSlot, placeIn } from "../quant/pack.js";
import type { Files } from "./job/share.js";
import type { Plan } from "./plan.js";

/** What is encoded as one matrix. */
export interface Unit {
  readonly tensors: readonly LogicalTensor[];
  readonly source: Matrix;
  readonly convention: Convention;
  readonly targets: readonly EncodeTarget[];
}

export const perTensorRecipe = ({ recipe }: Convention): "modelopt-fp8" | "modelopt-nvfp4" | undefined =>
  recipe === "modelopt-fp8" || recipe === "modelopt-nvfp4" ? recipe : undefined;

export interface Units {
  /** Cut down to the rows that a share's files hold. */
  readonly encoded: readonly Unit[];
  /** All that have a part in one of their per-tensor scales, and whole. */
  readonly measured: readonly Unit[];
}

export const scaleKey = ({ tensors }: Unit): string => weightKey(present(tensors[0]));

export function unitsWithin({ output, source }: Plan, files: Files): Units {
  const all = unitsOf(output.packed ?? [], source);
  const encoded = all.flatMap((unit): Unit[] => {
    const ours = unit.targets.filter(({ codes }) => files.has(codes.file));
    if (ours.length === 0 || ours.length === unit.targets.length) return ours.length === 0 ? [] : [unit];
    const { row, rows } = hull(ours);
    return [
      {
        ...unit,
        source: band(unit.source, row, rows),
        targets: ours.map((target) => ({ ...target, row: target.row - row })),
      },
    ];
  });
  const keys = new Set(encoded.map(scaleKey));
  return {
    encoded,
    measured: all.filter((unit) => perTensorRecipe(unit.convention) && keys.has(scaleKey(unit))),
  };
}

/** A unit is a logical tensor, or a whole stored matrix where its parts share blocks or alternate row by row. */
function unitsOf(slots: readonly PackedSlot[], { weights }: Checkpoint): Unit[] {
  const units = new Map<LogicalTensor, Unit & { targets: EncodeTarget[] }>();
  for (const packed of slots) {
    const { slot, convention } = packed;
    const add = (
      tensors: readonly LogicalTensor[],
      source: Matrix,
      { row, col, rows, cols, ...place }: Box & Pick<Placement, "plane" | "planeRow">,
    ): void => {
      const unit = units.get(present(tensors[0])) ?? { tensors, source, convention, targets: [] };
      const scales = convention.block[0] === WHOLE ? undefined : placeIn(packed, "scales", place);
      unit.targets.push({ row, col, rows, cols, codes: placeIn(packed, "codes", place), scales });
      units.set(present(tensors[0]), unit);
    };
    const alternates = slot.placements.some(({ rowStep }) => rowStep > 1);
    if (!alternates && (convention.block[0] === 1 || convention.block[0] === WHOLE)) {
      for (const placement of slot.placements)
        add([placement.tensor], matrixOf(weights, placement.tensor), placement);
      continue;
    }
    for (const [plane, parts] of groupBy(slot.placements, (placement) => placement.plane)) {
      // Rows that alternate are the same bytes as rows that lie side by side.
      const join = alternates ? stackColumns : stackRows;
      const pieces = parts.map((part) => crop(matrixOf(weights, part.tensor), part));
      if (unique(pieces.map(({ dtype }) => dtype)).length > 1) {
        throw new ShardsmithError(
          "unsupported",
          `${slot.name} would join tensors that are read in different types. Convert with --dtype first, and quantize the result.`,
        );
      }
      const source = join(pieces);
      const whole = { row: 0, col: 0, rows: source.rows, cols: source.cols, plane, planeRow: 0 };
      add(unique(parts.map(({ tensor }) => tensor)), source, whole);
    }
  }
  return [...units.values()];
}
