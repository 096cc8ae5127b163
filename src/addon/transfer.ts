// The typed face of the tile engine in native/io/.
import { cached, sum } from "../base/collections.js";
import { FLOAT_TYPES } from "../base/dtype.js";
import { present, throwIfAborted } from "../base/errors.js";
import type { FileRef, LocalFile } from "../io/files.js";
import { finishCrc } from "./crc.js";
import { FileNumbers, type Locate } from "./files.js";
import { type EncodedFailure, FAILURE_KINDS, fileFailure, onThreads, supervise } from "./job.js";
import { type EncodedJob, instructionSet, loadAddon } from "./load.js";
import { type WovenTask, weave } from "./weave.js";

export interface Box {
  readonly row: number;
  readonly col: number;
  readonly rows: number;
  readonly cols: number;
}

export interface ByteRange {
  readonly offset: number;
  readonly size: number;
}

/** A range whose CRC-32 is wanted. In a source, `crc` is the one that its file states. */
export interface Checksum extends ByteRange {
  readonly crc?: number | undefined;
}

/** Where a box of a matrix lies in a file. `offset` is in bytes and the strides are in elements. */
export interface Extent<F extends FileRef> extends Box {
  readonly file: F;
  readonly offset: number;
  readonly rowStride: number;
  readonly colStride: number;
  /** The range around it, such as its zip member. */
  readonly checksum?: Checksum | undefined;
}

/** In the order of `DType` in native/cpu/dtype.h. Bytes are copied as they are. */
const ELEMENT_TYPES = [...FLOAT_TYPES, "uint8"] as const;
type ElementType = (typeof ELEMENT_TYPES)[number];

/** Moves one box of a matrix. The sources tile it, and replicas are compared with them. */
export interface Task {
  readonly box: Box;
  readonly from: ElementType;
  readonly to: ElementType;
  readonly sources: readonly Extent<LocalFile>[];
  readonly replicas: readonly Extent<LocalFile>[];
  readonly targets: readonly Extent<FileRef>[];
}

/** A value that stops a job. Indices are into the tasks, and into that task's replicas. */
export type Fault = { readonly kind: "replica" | "overflow" } & Omit<
  EncodedFailure,
  "kind" | "file" | "errno"
>;

export interface TransferOptions {
  readonly locate: Locate;
  /** The range that a source's or a target's bytes count towards, if any. Default: a target's own `checksum`. */
  readonly checksumOf?: (extent: Extent<FileRef>, isTarget: boolean) => Checksum | undefined;
  readonly explain: (fault: Fault) => Error;
  readonly tolerateDrift: boolean;
  readonly threads: number;
  readonly bufferBytes: number;
  readonly signal?: AbortSignal | undefined;
  readonly onBytesWritten?: (bytes: number) => void;
}

export interface TransferResult {
  /** Of the bytes that were moved, as if the rest of each range were zeros. */
  readonly rawCrcs: ReadonlyMap<Checksum, number>;
  /** For each task, the largest difference between a source and a replica. */
  readonly drift: Float32Array;
}

export async function transfer(tasks: readonly Task[], options: TransferOptions): Promise<TransferResult> {
  throwIfAborted(options.signal);
  const files = new FileNumbers();
  const woven = weave(tasks);
  const { job, checksums } = encode(woven, files, options);
  const { rawCrcs, drift, failure } = await onThreads(options.threads, () =>
    files.serve(() => {
      const running = loadAddon().startTransfer(job);
      return supervise(running, options.signal, () => options.onBytesWritten?.(running.bytesWritten()));
    }),
  );
  if (failure) throw decodeFailure(failure, files.pathOf(failure.file), woven, options);
  const driftOfTasks = new Float32Array(tasks.length);
  for (const [i, { origins, replicas }] of woven.entries()) {
    if (replicas.length > 0) driftOfTasks[present(origins[0])] = present(drift[i]);
  }
  return { rawCrcs: new Map(checksums.map((range, i) => [range, present(rawCrcs[i])])), drift: driftOfTasks };
}

/** Reads a range for the checksum that it is part of. */
export function readingTask(file: LocalFile, { offset, size }: ByteRange, checksum: Checksum): Task {
  const box = { row: 0, col: 0, rows: 1, cols: size };
  const source = { ...box, file, offset, rowStride: size, colStride: 1, checksum };
  return { box, from: "uint8", to: "uint8", sources: [source], replicas: [], targets: [] };
}

/** The CRC-32 of each range. `onBytesWritten` counts the bytes read. */
export async function crcsOf(
  ranges: readonly (ByteRange & { readonly file: LocalFile })[],
  options: Pick<TransferOptions, "threads" | "bufferBytes" | "signal" | "onBytesWritten">,
): Promise<number[]> {
  const tasks = ranges.filter(({ size }) => size > 0).map((range) => readingTask(range.file, range, range));
  const { rawCrcs } = await transfer(tasks, {
    ...options,
    tolerateDrift: false,
    checksumOf: ({ checksum }) => checksum,
    locate: ({ name }) => name,
    explain: () => new Error("a read of bytes found fault with a value"),
  });
  return ranges.map((range) => finishCrc(rawCrcs.get(range) ?? 0, range.size));
}

const EXTENT_FIELDS = 9;

/** As native/addon/values.h reads it. */
export function extentRecord(extent: Extent<FileRef>, file: number, checksum: number): number[] {
  const { row, col, rows, cols, offset, rowStride, colStride } = extent;
  return [row, col, rows, cols, file, offset, rowStride, colStride, checksum];
}

/** As native/addon/transfer.cc reads it. */
function weaveRecord({ origins, sources, targets }: WovenTask, index: number): number[] {
  if (origins.length === 1) return [];
  return [index, origins.length, ...[...sources, ...targets].map(({ strand = -1 }) => strand + 1)];
}

function encode(
  tasks: readonly WovenTask[],
  files: FileNumbers,
  options: TransferOptions,
): { job: EncodedJob; checksums: Checksum[] } {
  const { checksumOf = ({ checksum }, isTarget) => (isTarget ? checksum : undefined) } = options;
  const checksumNumbers = new Map<Checksum, number>(); // From 1, since 0 means none.
  const counts = (task: Task): number[] => [task.sources.length, task.replicas.length, task.targets.length];
  const extents = new Float64Array(EXTENT_FIELDS * sum(tasks.flatMap(counts)));
  let end = 0;

  const add = (extent: Extent<FileRef>, file: number, checksum?: Checksum): void => {
    const range = checksum ? cached(checksumNumbers, checksum, () => checksumNumbers.size + 1) : 0;
    extents.set(extentRecord(extent, file, range), end);
    end += EXTENT_FIELDS;
  };
  for (const { sources, replicas, targets } of tasks) {
    for (const extent of sources) add(extent, files.source(extent.file), checksumOf(extent, false));
    for (const extent of replicas) add(extent, files.source(extent.file));
    for (const extent of targets)
      add(extent, files.target(extent.file, options.locate), checksumOf(extent, true));
  }

  const checksums = [...checksumNumbers.keys()];
  const taskRecord = (task: Task): number[] => [
    ...[task.box.row, task.box.col, task.box.rows, task.box.cols],
    ...[task.from, task.to].map((dtype) => ELEMENT_TYPES.indexOf(dtype)),
    ...counts(task),
  ];
  const job = {
    files: files.descriptions,
    extents,
    tasks: Float64Array.from(tasks.flatMap(taskRecord)),
    weaves: Float64Array.from(tasks.flatMap(weaveRecord)),
    checksums: Float64Array.from(checksums.flatMap((range) => [range.offset, range.size])),
    tolerateDrift: options.tolerateDrift,
    threads: options.threads,
    bufferBytes: options.bufferBytes,
    instructionSet: instructionSet(),
  };
  return { job, checksums };
}

function decodeFailure(
  failure: EncodedFailure,
  path: string,
  tasks: readonly WovenTask[],
  options: TransferOptions,
): Error {
  const kind = FAILURE_KINDS[failure.kind] === "replica" ? "replica" : "overflow";
  const fault = (): Fault => {
    const { origins } = present(tasks[failure.task]);
    const task = present(origins[failure.row % origins.length]);
    return { ...failure, kind, task, row: Math.floor(failure.row / origins.length) };
  };
  return fileFailure(failure, path) ?? options.explain(fault());
}
