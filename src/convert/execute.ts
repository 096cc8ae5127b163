// Makes some of a plan's files: the weights, and then what frames them.
import { finishCrc, rawCrcOf, withPiece } from "../addon/crc.js";
import { type Checksum, type Extent, readingTask, type Task } from "../addon/transfer.js";
import { groupBy, mapConcurrently } from "../base/collections.js";
import { present, throwIfAborted } from "../base/errors.js";
import type { OutputFile } from "../containers/output.js";
import type { FileRef, LocalFile } from "../io/files.js";
import type { PackedJob } from "./execute-packed.js";
import type { Drift, Findings } from "./findings.js";
import { tasksWithin } from "./job/share.js";
import type { Sink } from "./job/sink.js";
import type { FileEntry } from "./manifest.js";
import { move } from "./move.js";
import type { TensorOptions } from "./options.js";
import { explainFault, type Plan, type TensorTask } from "./plan.js";
import { confirmSourceCrcs, sourceChecks } from "./source-crcs.js";

const isTensorTask = (task: Task): task is TensorTask => "tensor" in task;

/** Tensors that may alternate in a file, such as an expert's gate and up, have one key. */
function partnersOf(task: Task): unknown {
  if (!isTensorTask(task)) return task;
  const { layer, expert, role } = task.tensor;
  return `${layer} ${expert} ${role.split(".")[0]}`;
}

export async function execute(
  plan: Plan,
  packed: PackedJob | undefined,
  files: readonly OutputFile[],
  sink: Sink,
  options: TensorOptions,
): Promise<Findings> {
  const wanted = new Set<FileRef>(files);
  const tasks = tasksWithin(plan, wanted);
  const quantized = packed?.within(wanted);
  const checks = sourceChecks(plan.source, tasks, quantized?.reads ?? []);
  const wholes = new Map(files.map((file): [FileRef, Checksum] => [file, { offset: 0, size: file.size }]));
  const owners = new Map<Checksum, FileRef>([...wholes].map(([file, whole]) => [whole, file]));

  const checksumOf = (extent: Extent<FileRef>, isTarget: boolean): Checksum | undefined => {
    const { file, checksum } = extent;
    if (!isTarget) return checksum && checks.counts(extent) ? checksum : undefined;
    if (checksum) owners.set(checksum, file);
    return checksum ?? wholes.get(file);
  };
  const { rawCrcs, drift } = await move<Task>(
    [...tasks, ...checks.tasks],
    {
      phase: "convert",
      checksumOf,
      keyOf: partnersOf,
      explain: (batch, fault) => explainFault(plan, batch as TensorTask[], fault),
    },
    sink,
    options,
  );
  await confirmSourceCrcs(checks, (range) => rawCrcs.get(range) ?? 0, options);

  const { patches = [], worst = [], written = [] } = (await quantized?.run(sink)) ?? {};
  // Codes and scales are written without checksums, and read back for them.
  const stored = new Map<FileRef, LocalFile>(files.map((file) => [file, sink.stored(file)]));
  const readBack = written.map(({ file, ...range }) =>
    readingTask(present(stored.get(file)), range, present(wholes.get(file))),
  );
  const again = await move(
    readBack,
    { phase: "checksum", checksumOf: ({ checksum }) => checksum },
    sink,
    options,
  );

  const [scalars, pieces] = [
    groupBy(patches, ({ file }) => file),
    groupBy([...rawCrcs, ...again.rawCrcs], ([range]) => owners.get(range)),
  ];
  const entries = await mapConcurrently(files, async (file): Promise<FileEntry> => {
    throwIfAborted(options.signal);
    const framing = await file.framing((range) => finishCrc(rawCrcs.get(range) ?? 0, range.size));
    const all = [...framing, ...(scalars.get(file) ?? [])];
    await sink.finish(file, all);
    const framed = all.map(({ offset, bytes }) => [{ offset, size: bytes.length }, rawCrcOf(bytes)] as const);
    return {
      name: file.name,
      bytes: file.size,
      crc32: crcOfFile(file, [...(pieces.get(file) ?? []), ...framed]),
    };
  });
  return {
    files: entries,
    drift: drift.map(([task, maxDifference]) => describe(task as TensorTask, maxDifference)),
    worst,
  };
}

function crcOfFile({ size }: FileRef, pieces: readonly (readonly [Checksum, number])[]): number {
  const raw = pieces.reduce(
    (sofar, [range, piece]) => withPiece(sofar, piece, size - range.offset - range.size),
    0,
  );
  return finishCrc(raw, size);
}

function describe({ tensor, sources }: TensorTask, maxDifference: number): Drift {
  return { name: present(sources[0]).stored.name, tensor: tensor.name, maxDifference };
}
