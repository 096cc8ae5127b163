// Which differences of weights a calibrated method may have made on purpose.
import type { Checkpoint } from "../formats/format.js";
import type { Movement } from "../quant/convention.js";
import { packedFilesOf } from "../quant/module.js";
import { normalised } from "./figures.js";
import { UNRELATED } from "./tolerance.js";
import type { PairFinding } from "./weights.js";

/** Undefined unless just one of the two was made by such a method. */
export function movementBetween(a: Checkpoint, b: Checkpoint | undefined): Movement | undefined {
  const [ofA, ofB] = [a, b].map(
    (side) =>
      side?.quantization?.modules.find(({ convention }) => convention.calibrated)?.convention.calibrated,
  );
  return ofA && ofB ? undefined : (ofA ?? ofB);
}

export function hasMoved(
  { pair, comparison, difference }: PairFinding,
  movement: Movement | undefined,
): boolean {
  if (!movement || pair.layer === null || !comparison || difference?.cause !== null) return false;
  const isPacked = [pair.a, pair.b].some((member) => member && packedFilesOf(member.matrix).length > 0);
  return movement === "rescaled" || (isPacked && normalised(comparison) <= UNRELATED);
}
