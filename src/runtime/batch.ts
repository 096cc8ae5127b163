// The tokens of one pass. Sequences lie end to end, with no padding.
import { packRuns, range, sum } from "../base/collections.js";
import { present, ShardsmithError } from "../base/errors.js";
import { hasPositionTable } from "../model/positions.js";
import { ropeOf } from "../model/rope.js";
import type { ModelSpec } from "../model/spec.js";

export type Sequence = readonly number[];

export interface Batch {
  readonly tokens: Uint32Array;
  readonly positions: Uint32Array;
  /** For each token, the row of its own key: its row in the batch, or its place in a cache. */
  readonly keys: Uint32Array;
  readonly lengths: readonly number[];
  /** For an encoder-decoder: the encoder's batch, and for each token the range of its rows that it attends to. */
  readonly source?: { readonly batch: Batch; readonly ranges: Uint32Array } | undefined;
}

/** The next tokens of a sequence whose keys start at `row`. It has had `past` tokens, and translates `source`. */
export interface Piece {
  readonly tokens: Sequence;
  readonly row: number;
  readonly past: number;
  readonly source: number;
}

/** What a model is run on. An encoder-decoder has a source for each sequence. */
export interface Examples {
  readonly sequences: readonly Sequence[];
  readonly sources?: readonly Sequence[] | undefined;
}

export function startsOf(lengths: readonly number[]): number[] {
  let end = 0;
  return lengths.map((length) => {
    end += length;
    return end - length;
  });
}

export function batchOfPieces(pieces: readonly Piece[], sources: Batch | undefined): Batch {
  const forEachToken = (values: (piece: Piece) => Sequence): Uint32Array =>
    Uint32Array.from(pieces.flatMap(values));
  const starts = startsOf(sources?.lengths ?? []);
  const rangesOf = ({ tokens, source }: Piece): number[] => {
    const begin = present(starts[source]);
    return tokens.flatMap(() => [begin, begin + present(sources?.lengths[source])]);
  };
  return {
    tokens: forEachToken(({ tokens }) => tokens),
    positions: forEachToken(({ tokens, past }) => range(tokens.length, past)),
    keys: forEachToken(({ tokens, row, past }) => range(tokens.length, row + past)),
    lengths: pieces.map(({ tokens }) => tokens.length),
    source: sources && { batch: sources, ranges: forEachToken(rangesOf) },
  };
}

export function batchOf(sequences: readonly Sequence[], sources?: readonly Sequence[]): Batch {
  const starts = startsOf(sequences.map(({ length }) => length));
  const pieces = sequences.map((tokens, i) => ({ tokens, row: present(starts[i]), past: 0, source: i }));
  return batchOfPieces(pieces, sources && batchOf(sources));
}

/** Each batch is a pass over all weights. A longer sequence is a batch of its own. */
export const BATCH_TOKENS = 2048;

export function batchesOf({ sequences, sources }: Examples, budget = BATCH_TOKENS): Batch[] {
  const pick = (from: readonly Sequence[], run: readonly number[]): Sequence[] =>
    run.map((i) => present(from[i]));
  const sizeOf = (i: number): number => Math.max(present(sequences[i]).length, sources?.[i]?.length ?? 0);
  return packRuns(range(sequences.length), sizeOf, budget).map((run) =>
    batchOf(pick(sequences, run), sources && pick(sources, run)),
  );
}

export function tokenCount(sequences: readonly Sequence[]): number {
  return sum(sequences.map(({ length }) => length));
}

/** RoPE and relative positions compute something at any position, but a table of positions ends. */
export function longestSequence(spec: ModelSpec): number {
  return hasPositionTable(spec) ? spec.context : Infinity;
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
export function causalRanges({ positions, keys }: Batch, window: number): Uint32Array {
  const ranges = new Uint32Array(2 * positions.length);
  positions.forEach((position, row) => {
    const end = present(keys[row]) + 1;
    ranges.set([end - Math.min(position + 1, window), end], 2 * row);
  });
  return ranges;
}

/** The same for an encoder, whose tokens each see all of their sequence. */
export function wholeRanges({ lengths }: Batch): Uint32Array {
  const starts = startsOf(lengths);
  return Uint32Array.from(
    lengths.flatMap((length, i) =>
      range(length).flatMap(() => [present(starts[i]), present(starts[i]) + length]),
    ),
  );
}

/** Each token's position, if `padding` takes none up. */
export function positionsWithout(padding: number, { tokens, positions, lengths }: Batch): Uint32Array {
  const starts = new Set(startsOf(lengths));
  let skipped = 0;
  return positions.map((position, row) => {
    skipped = (starts.has(row) ? 0 : skipped) + (tokens[row] === padding ? 1 : 0);
    return Math.max(0, position - skipped);
  });
}

/** Pairs of a number of tokens that compete for the experts, and how many of them one expert takes. */
export function capacityRuns(
  { lengths }: Batch,
  { capacity_rule, capacity, experts, top_k }: ModelSpec,
): Uint32Array {
  const capacityAmong = (tokens: number): number => {
    if (capacity_rule === "fraction") return Math.ceil(capacity * tokens);
    return capacity_rule === "balanced" ? top_k * Math.ceil(tokens / experts) : capacity;
  };
  const runs = capacity_rule === "sequence" ? lengths : [sum(lengths)];
  return Uint32Array.from(runs.flatMap((tokens) => [tokens, Math.min(tokens, capacityAmong(tokens))]));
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
