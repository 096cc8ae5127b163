// The tokens of one pass. Sequences lie end to end, with no padding.
import { packRuns, range, sum } from "../base/collections.js";
import { ShardsmithError } from "../base/errors.js";
import { ropeOf } from "../model/rope.js";
import type { ModelSpec } from "../model/spec.js";

export type Sequence = readonly number[];

export interface Batch {
  readonly tokens: Uint32Array;
  readonly positions: Uint32Array;
  /** How many keys a cache holds before the first token. Only a single sequence has any. */
  readonly past: number;
}

export function batchOf(sequences: readonly Sequence[], past = 0): Batch {
  return {
    tokens: Uint32Array.from(sequences.flat()),
    positions: Uint32Array.from(sequences.flatMap(({ length }) => range(length, past))),
    past,
  };
}

/** Each batch is a pass over all weights. A longer sequence is a batch of its own. */
const BATCH_TOKENS = 2048;

export function batchesOf(sequences: readonly Sequence[]): Batch[] {
  return packRuns(sequences, ({ length }) => length, BATCH_TOKENS).map((run) => batchOf(run));
}

export function tokenCount(sequences: readonly Sequence[]): number {
  return sum(sequences.map(({ length }) => length));
}

/** RoPE computes something at any position, but a table of positions ends. */
export function longestSequence(spec: ModelSpec): number {
  return spec.positions === "learned" ? spec.context : Infinity;
}

/** `origin` says where the sequences came from. */
export function checkSequences(sequences: readonly Sequence[], spec: ModelSpec, origin: string): void {
  for (const sequence of sequences) {
    const stray = sequence.find((id) => !(Number.isInteger(id) && id >= 0 && id < spec.vocab));
    if (stray !== undefined) {
      throw new ShardsmithError(
        "bad-input",
        `${origin} has the token id ${stray}, which is out of range: the model's vocabulary is 0 to ${spec.vocab - 1}.`,
      );
    }
    if (sequence.length > longestSequence(spec)) {
      throw new ShardsmithError(
        "bad-input",
        `${origin} has a sequence of ${sequence.length} tokens, but the model has only ${spec.context} positions.`,
      );
    }
  }
}

/** For each token, the first row of keys that it sees and the row after its last. */
export function keyRanges({ positions, past }: Batch, window: number): Uint32Array {
  const ranges = new Uint32Array(2 * positions.length);
  positions.forEach((position, row) => {
    const end = past + row + 1;
    ranges.set([end - Math.min(position + 1, window), end], 2 * row);
  });
  return ranges;
}

/** For each token, its cosines and then its sines. Angles are rounded to FP32, as the frameworks round them. */
export function rotaryTable({ positions }: Batch, spec: ModelSpec): Float32Array {
  const { frequencies, amplitude } = ropeOf(spec, 1 + positions.reduce((a, b) => Math.max(a, b)));
  const table = new Float32Array(positions.length * spec.rope_dim);
  positions.forEach((position, row) => {
    frequencies.forEach((frequency, pair) => {
      const [angle, at] = [Math.fround(position * frequency), row * spec.rope_dim + pair];
      table[at] = amplitude * Math.cos(angle);
      table[at + frequencies.length] = amplitude * Math.sin(angle);
    });
  });
  return table;
}
