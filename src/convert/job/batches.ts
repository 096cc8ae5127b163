// Cuts work into the steps of the journal. The cuts depend on the plan alone, so every run of a share makes the same ones.
import type { Task } from "../../addon/transfer.js";
import { flatMap, groupBy, packRuns, range, roundUp, sum } from "../../base/collections.js";
import { byteSize } from "../../base/dtype.js";
import type { Progress, Supervision } from "../../base/progress.js";
import type { FileRef } from "../../io/files.js";
import { area, intersect } from "../../layout/box.js";
import type { Sink } from "./sink.js";

const MiB = 2 ** 20;
/** A kill loses the batch that is being written and the one that is being flushed: an eighth of the work. */
const [LEAST_BATCHES, SMALLEST_BATCH, LARGEST_BATCH] = [16, MiB, 1024 * MiB];
/** A large batch draws on several distant stretches, so that its threads write to different files. */
const LANE = 128 * MiB;

export interface Batch<T> {
  readonly items: readonly T[];
  readonly bytes: number;
}

/** `cut` makes several groups of one that is too large. */
export function batchesOf<T>(
  groups: readonly (readonly T[])[],
  bytesOf: (item: T) => number,
  cut: (group: readonly T[], parts: number) => (readonly T[])[] = (group) => [group],
): Batch<T>[] {
  const weigh = (items: readonly T[]): Batch<T> => ({ items, bytes: sum(items.map(bytesOf)) });
  const whole = groups.map(weigh);
  const size = Math.min(
    Math.max(sum(whole.map(({ bytes }) => bytes)) / LEAST_BATCHES, SMALLEST_BATCH),
    LARGEST_BATCH,
  );
  const lanes = Math.max(1, Math.floor(size / LANE));
  const pieces = flatMap(whole, (group) =>
    group.bytes > size / lanes
      ? cut(group.items, Math.ceil((group.bytes * lanes) / size)).map(weigh)
      : [group],
  );
  const runs = packRuns(pieces, ({ bytes }) => bytes, size / lanes);
  const count = Math.ceil(runs.length / lanes);
  return range(count).map((i) => {
    const taken = flatMap(range(lanes), (lane) => runs[i + lane * count] ?? []);
    return { items: flatMap(taken, ({ items }) => items), bytes: sum(taken.map(({ bytes }) => bytes)) };
  });
}

/** What a task writes, or what it reads if it only takes a checksum. */
function bytesMoved({ box, from, to, targets }: Task): number {
  if (from === "uint8" && targets.length === 0) return area(box);
  const written = targets.map((target) => intersect(target, box)).map((part) => (part ? area(part) : 0));
  return byteSize(to, sum(written));
}

/** Tasks with one key stay together and are cut alike, so that those that alternate in a file can still be woven. */
export function taskBatches<T extends Task>(
  tasks: readonly T[],
  keyOf: (task: T) => unknown = (task) => task,
): Batch<T>[] {
  return batchesOf([...groupBy(tasks, keyOf).values()], bytesMoved, (group, parts) =>
    range(parts).map((part) => flatMap(group, (task) => bandOf(task, part, parts))),
  );
}

/** Whole cache lines of a transposed matrix. */
const BAND_STEP = 32;

function bandOf<T extends Task>(task: T, part: number, parts: number): T[] {
  const { box } = task;
  const length = box.rows > 1 ? box.rows : box.cols;
  const step = length < BAND_STEP * parts ? 1 : BAND_STEP;
  const edge = (i: number): number => roundUp(Math.ceil((length * i) / parts), step);
  const [start, size] = [edge(part), edge(part + 1) - edge(part)];
  const band = intersect(
    box,
    box.rows > 1
      ? { ...box, row: box.row + start, rows: size }
      : { ...box, col: box.col + start, cols: size },
  );
  return band ? [{ ...task, box: band }] : [];
}

export interface Phase<T, R> {
  readonly phase: Progress["phase"];
  readonly filesOf: (item: T) => readonly FileRef[];
  /** `advance` takes the bytes that the batch has done. */
  readonly work: (batch: Batch<T>, advance: (bytes: number) => void) => Promise<R>;
}

/** Yields each batch with its result, which may be an earlier run's. Progress starts where that run ended. */
export async function* runBatches<T, R>(
  batches: readonly Batch<T>[],
  { phase, filesOf, work }: Phase<T, R>,
  sink: Sink,
  { onProgress }: Supervision,
): AsyncGenerator<readonly [readonly T[], R]> {
  const bytesTotal = sum(batches.map(({ bytes }) => bytes));
  let before = 0;
  const advance = (bytes: number): void => onProgress?.({ phase, bytesDone: before + bytes, bytesTotal });
  for (const [i, batch] of batches.entries()) {
    const { items, bytes } = batch;
    const step = {
      key: `${phase} ${i} ${items.length} ${bytes}`,
      files: [...new Set(flatMap(items, filesOf))],
      bytes,
    };
    const result = await sink.step(step, () => {
      advance(0);
      return work(batch, advance);
    });
    before += bytes;
    yield [items, result];
  }
}
