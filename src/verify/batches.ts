// How a run is cut so that its activations stay small.
import { packRuns, range } from "../base/collections.js";
import { type Batch, batchOf, type Sequence } from "../runtime/batch.js";

/** Each batch is a pass over all weights. A longer sequence is a batch of its own. */
const BATCH_TOKENS = 2048;
const SLICE_LOGITS = 2 << 20;
const FEWEST_SLICE_ROWS = 768;

export function batchesOf(sequences: readonly Sequence[]): Batch[] {
  return packRuns(sequences, ({ length }) => length, BATCH_TOKENS).map((run) => batchOf(run));
}

/** The first row and the height of each slice of the output head. */
export function headSlices(vocab: number, { tokens }: Batch): [row: number, rows: number][] {
  const height =
    FEWEST_SLICE_ROWS * Math.max(1, Math.floor(SLICE_LOGITS / tokens.length / FEWEST_SLICE_ROWS));
  return range(Math.ceil(vocab / height)).map((i) => [i * height, Math.min(height, vocab - i * height)]);
}
