// The output head runs in slices, so that no more than a few megabytes of logits exist at a time.
import { range } from "../base/collections.js";
import type { Batch } from "../runtime/batch.js";

const SLICE_LOGITS = 2 << 20;
const FEWEST_SLICE_ROWS = 768;

/** The first row and the height of each slice of the output head. */
export function headSlices(vocab: number, { tokens }: Batch): [row: number, rows: number][] {
  const height =
    FEWEST_SLICE_ROWS * Math.max(1, Math.floor(SLICE_LOGITS / tokens.length / FEWEST_SLICE_ROWS));
  return range(Math.ceil(vocab / height)).map((i) => [i * height, Math.min(height, vocab - i * height)]);
}
