// Runs tasks on the tile engine in journaled batches, and adds up their checksums.
import { withPiece } from "../addon/crc.js";
import { type Checksum, type Fault, type Task, type TransferOptions, transfer } from "../addon/transfer.js";
import { flatMap, unique } from "../base/collections.js";
import { present } from "../base/errors.js";
import type { Progress } from "../base/progress.js";
import { runBatches, taskBatches } from "./job/batches.js";
import type { Sink } from "./job/sink.js";
import { engineOptionsOf, type TensorOptions } from "./options.js";

export interface Movement<T> {
  readonly phase: Progress["phase"];
  readonly checksumOf: NonNullable<TransferOptions["checksumOf"]>;
  /** See `taskBatches`. */
  readonly keyOf?: (task: T) => unknown;
  /** Bytes are copied unseen, so tasks that move nothing else need none. */
  readonly explain?: (tasks: readonly T[], fault: Fault) => Error;
}

export interface Moved<T> {
  readonly rawCrcs: ReadonlyMap<Checksum, number>;
  /** The tasks whose copies differed, and by how much. */
  readonly drift: readonly (readonly [T, number])[];
}

export async function move<T extends Task>(
  tasks: readonly T[],
  { phase, checksumOf, keyOf, explain }: Movement<T>,
  sink: Sink,
  options: TensorOptions,
): Promise<Moved<T>> {
  // The journal has a batch's CRCs in this order.
  const rangesOf = (some: readonly T[]): Checksum[] =>
    unique(
      flatMap(some, ({ sources, targets }) => [
        ...sources.map((extent) => checksumOf(extent, false)),
        ...targets.map((extent) => checksumOf(extent, true)),
      ]),
    ).filter((range) => range !== undefined);

  const batches = runBatches(
    taskBatches(tasks, keyOf),
    {
      phase,
      filesOf: ({ targets }) => targets.map(({ file }) => file),
      async work({ items }, onBytesWritten) {
        const moved = await transfer(items, {
          ...engineOptionsOf(options),
          ...{ signal: options.signal, locate: sink.locate, checksumOf, onBytesWritten },
          explain: (fault) => present(explain)(items, fault),
        });
        return {
          crcs: rangesOf(items).map((range) => moved.rawCrcs.get(range) ?? 0),
          drift: [...moved.drift.entries()].filter(([, difference]) => difference > 0),
        };
      },
    },
    sink,
    options,
  );
  const [rawCrcs, drift] = [new Map<Checksum, number>(), [] as [T, number][]];
  for await (const [items, result] of batches) {
    for (const [i, range] of rangesOf(items).entries())
      rawCrcs.set(range, withPiece(rawCrcs.get(range) ?? 0, present(result.crcs[i])));
    for (const [i, difference] of result.drift) drift.push([present(items[i]), difference]);
  }
  return { rawCrcs, drift };
}
