// What writing found out, for a share and for a whole job.
import { groupBy } from "../base/collections.js";
import { present } from "../base/errors.js";
import type { FileEntry } from "./manifest.js";

export interface TensorError {
  readonly tensor: string;
  /** The squared error of its decoded values over their squares. */
  readonly nmse: number;
}

/** A tensor whose copies differed, under `--replicas first`. */
export interface Drift {
  /** Its name in the source, and its role in the model. */
  readonly name: string;
  readonly tensor: string;
  /** The largest absolute difference. Infinity if only one copy was NaN. */
  readonly maxDifference: number;
}

export interface Findings {
  readonly files: readonly FileEntry[];
  /** A tensor that was done in parts may be in these more than once. */
  readonly drift: readonly Drift[];
  readonly worst: readonly TensorError[];
}

const MOST_WORST = 5;

function largestOfEach<T extends { readonly tensor: string }>(
  items: readonly T[],
  sizeOf: (item: T) => number,
): T[] {
  const groups = [...groupBy(items, ({ tensor }) => tensor).values()];
  return groups.map((group) => present(group.toSorted((a, b) => sizeOf(b) - sizeOf(a))[0]));
}

export function worstOf(errors: readonly TensorError[]): TensorError[] {
  return largestOfEach(errors, ({ nmse }) => nmse)
    .sort((a, b) => b.nmse - a.nmse)
    .slice(0, MOST_WORST);
}

export function joinFindings(shares: readonly Findings[]): Omit<Findings, "files"> {
  return {
    drift: largestOfEach(
      shares.flatMap(({ drift }) => drift),
      ({ maxDifference }) => maxDifference,
    ),
    worst: worstOf(shares.flatMap(({ worst }) => worst)),
  };
}
