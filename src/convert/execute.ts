// Carries a plan out in an empty folder: files at their full size, then the weights, then what frames them.

import { type FileHandle, mkdir, open } from "node:fs/promises";
import { dirname, join } from "node:path";
import { finishCrc } from "../addon/crc.js";
import { transfer } from "../addon/transfer.js";
import { groupBy, mapConcurrently, unique } from "../base/collections.js";
import { present, throwIfAborted } from "../base/errors.js";
import type { CrcLookup, Patch } from "../containers/output.js";
import type { FileRef } from "../io/files.js";
import { flushFolder } from "./destination.js";
import type { PackedJob } from "./execute-packed.js";
import { engineOptionsOf, type TensorOptions } from "./options.js";
import { bytesToWrite, explainFault, type Plan, tasksOf } from "./plan.js";
import type { TensorError } from "./quantize.js";

/** A tensor whose copies differed, under `--replicas first`. */
export interface Drift {
  /** Its name in the source, and its role in the model. */
  readonly name: string;
  readonly tensor: string;
  /** The largest absolute difference. Infinity if only one copy was NaN. */
  readonly maxDifference: number;
}

export interface Findings {
  readonly drift: readonly Drift[];
  readonly worst: readonly TensorError[];
}

export async function execute(
  plan: Plan,
  packed: PackedJob | undefined,
  folder: string,
  options: TensorOptions,
): Promise<Findings> {
  const { files } = plan.output;
  const { signal, onProgress } = options;
  const tasks = tasksOf(plan);
  const bytesTotal = bytesToWrite(tasks);
  const folders = unique(files.map(({ name }) => dirname(join(folder, name))));
  for (const path of folders) await mkdir(path, { recursive: true });
  // What no task writes is padding, and a file that is extended reads as zeros.
  await mapConcurrently(files, ({ name, size }) =>
    withFile(join(folder, name), "wx", (handle) => handle.truncate(size)),
  );

  const locate = ({ name }: FileRef): string => join(folder, name);
  onProgress?.({ phase: "convert", bytesDone: 0, bytesTotal });
  const { rawCrcs, drift } = await transfer(tasks, {
    ...engineOptionsOf(options),
    signal,
    locate,
    explain: (fault) => explainFault(plan, tasks, fault),
    onBytesWritten: (bytesDone) => onProgress?.({ phase: "convert", bytesDone, bytesTotal }),
  });

  const { patches, worst } = (await packed?.run(locate)) ?? { patches: [], worst: [] };
  const scalars = groupBy(patches, ({ file }) => file);

  const crcOf: CrcLookup = (range) => finishCrc(rawCrcs.get(range) ?? 0, range.size);
  await mapConcurrently(files, (file) => {
    throwIfAborted(signal);
    return withFile(join(folder, file.name), "r+", async (handle) =>
      finish(handle, [...(await file.framing(crcOf)), ...(scalars.get(file) ?? [])]),
    );
  });
  await mapConcurrently(
    unique([...folders, ...folders.filter((path) => path !== folder).map(dirname)]),
    flushFolder,
  );
  throwIfAborted(signal);

  const drifted = tasks.flatMap(({ tensor, sources }, i) => {
    const maxDifference = present(drift[i]);
    return maxDifference > 0
      ? [{ name: present(sources[0]).stored.name, tensor: tensor.name, maxDifference }]
      : [];
  });
  return { drift: drifted, worst };
}

async function withFile(
  path: string,
  flags: string,
  use: (handle: FileHandle) => Promise<void>,
): Promise<void> {
  const handle = await open(path, flags);
  try {
    await use(handle);
  } catch (error) {
    throw error instanceof Error && "errno" in error ? Object.assign(error, { path }) : error;
  } finally {
    await handle.close();
  }
}

async function finish(handle: FileHandle, patches: readonly Patch[]): Promise<void> {
  await mapConcurrently(patches, async ({ offset, bytes }) => {
    for (let done = 0; done < bytes.length; ) {
      done += (await handle.write(bytes, done, bytes.length - done, offset + done)).bytesWritten;
    }
  });
  await handle.sync();
}
