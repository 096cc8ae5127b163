// Writes the quantized tensors. Scales are found on logical tensors, so the bytes do not depend on any layout.
import type { EncodeTarget, Encoding, ScaleType } from "../addon/packed.js";
import type { Later, Matrix, Session } from "../addon/session.js";
import { append, groupBy, unique } from "../base/collections.js";
import { present, ShardsmithError } from "../base/errors.js";
import { type Checkpoint, matrixOf } from "../formats/format.js";
import type { FileRef } from "../io/files.js";
import type { Box } from "../layout/box.js";
import { crop, stackColumns, stackRows } from "../layout/matrix.js";
import type { Placement } from "../layout/placement.js";
import type { LogicalTensor } from "../model/roles.js";
import { type Convention, WHOLE } from "../quant/convention.js";
import { globalScale } from "../quant/global-scale.js";
import { inputKey, siteKey, weightKey } from "../quant/groups.js";
import { type PackedSlot, placeIn } from "../quant/pack.js";
import type { Ranges } from "./calibrate.js";
import type { WriteOptions } from "./options.js";
import type { Plan } from "./plan.js";
import type { ScaleValues } from "./scalars.js";

export interface TensorError {
  readonly tensor: string;
  /** The squared error of its decoded values over their squares. */
  readonly nmse: number;
}

/** What is encoded as one matrix. */
interface Unit {
  readonly tensors: readonly LogicalTensor[];
  readonly source: Matrix;
  readonly convention: Convention;
  readonly targets: readonly EncodeTarget[];
}

const perTensorRecipe = ({ recipe }: Convention): "modelopt-fp8" | "modelopt-nvfp4" | undefined =>
  recipe === "modelopt-fp8" || recipe === "modelopt-nvfp4" ? recipe : undefined;

export async function quantize(
  session: Session,
  plan: Plan,
  ranges: Ranges,
  locate: (file: FileRef) => string,
  options: WriteOptions,
): Promise<{ errors: TensorError[]; values: ScaleValues }> {
  const units = unitsOf(plan.output.packed ?? [], plan.source);
  const peaks = new Map<string, Later<number>[]>();
  for (const unit of units.filter(({ convention }) => perTensorRecipe(convention))) {
    append(peaks, weightKey(present(unit.tensors[0])), session.largest(unit.source));
  }
  if (peaks.size > 0) await session.run(options, "measure");

  const values: ScaleValues = {
    weight([first], convention) {
      const [recipe, amax] = [
        perTensorRecipe(convention),
        Math.max(...(peaks.get(weightKey(present(first))) ?? []).map((later) => later())),
      ];
      // A tensor that is not finite is refused by name when it is encoded.
      return recipe && Number.isFinite(amax) ? globalScale(recipe, amax, plan.dtype) : 1;
    },
    input: ([first], convention) =>
      globalScale(
        present(perTensorRecipe(convention)),
        present(ranges.get(present(inputKey(present(first))))),
      ),
    cache: (layer, part) => globalScale("modelopt-fp8", present(ranges.get(siteKey(layer, part)))),
  };
  const errors = units.map((unit) => {
    const { source } = unit;
    const encoding = encodingOf(unit.convention, source, plan, values.weight(unit.tensors, unit.convention));
    return {
      tensor: present(unit.tensors[0]).name,
      later: session.encode(source, encoding, unit.targets, locate),
    };
  });
  await session.run(options, "quantize").catch(async (error) => {
    const isAboutValues = error instanceof ShardsmithError && error.code === "bad-input";
    throw (isAboutValues && (await unfitTensor(session, plan, units, options))) || error;
  });
  return {
    values,
    errors: errors.map(({ tensor, later }) => ({
      tensor,
      nmse: later().squaredError === 0 ? 0 : later().squaredError / later().squaredSize,
    })),
  };
}

/** The encoder knows files and not tensors, so the one that stopped it is looked for. */
async function unfitTensor(
  session: Session,
  { source, dtype }: Plan,
  units: readonly Unit[],
  options: WriteOptions,
): Promise<Error | undefined> {
  const peaks = units
    .flatMap(({ tensors }) => tensors)
    .map((tensor) => ({ tensor, peak: session.largest(matrixOf(source.weights, tensor)) }));
  await session.run(options, "measure");
  const found = peaks.find(({ peak }) => !(peak() < (dtype === "fp16" ? FP16_OVERFLOW : Infinity)));
  if (!found) return undefined;
  const { stored, file } = present(source.weights.get(found.tensor)?.sources[0]);
  const subject = `${stored.name} in ${file.name} (${found.tensor.name}) holds ${found.peak()}`;
  return Number.isFinite(found.peak())
    ? new ShardsmithError("cast-overflow", `${subject}, which overflows fp16. Use --dtype bf16 or fp32.`)
    : new ShardsmithError("bad-input", `${subject}, which cannot be quantized.`);
}

const FP16_OVERFLOW = 65_520;

function encodingOf(
  { recipe, code, packing, block, scales }: Convention,
  { rows, cols }: Matrix,
  plan: Plan,
  global: number,
): Encoding {
  const stored = present(scales.dtypes[0]);
  return {
    recipe: present(recipe),
    code,
    packing: packing === "row pairs" ? packing : "rows",
    blockRows: Math.min(block[0], rows),
    blockCols: Math.min(block[1], cols),
    scaleType: stored === "uint8" ? "fp8_e8m0" : (stored as ScaleType),
    precision: plan.dtype,
    global,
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
