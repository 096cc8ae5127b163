// The typed face of the tile engine in native/io/.
import { cached, sum } from "../base/collections.js";
import { FLOAT_TYPES } from "../base/dtype.js";
import { present, throwIfAborted } from "../base/errors.js";
import type { FileRef, LocalFile } from "../io/files.js";
import { FileNumbers } from "./files.js";
import { type EncodedFailure, FAILURE_KINDS, fileFailure, supervise } from "./job.js";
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

/** Where a box of a matrix lies in a file. `offset` is in bytes and the strides are in elements. */
export interface Extent<F extends FileRef> extends Box {
  readonly file: F;
  readonly offset: number;
  readonly rowStride: number;
  readonly colStride: number;
  /** For a target: the range around it whose CRC-32 is wanted. */
  readonly checksum?: ByteRange | undefined;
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
  /** The path of a target file, which has its full size already, or memory that stands in for it. */
  readonly locate: (target: FileRef) => string | Uint8Array;
  readonly explain: (fault: Fault) => Error;
  readonly tolerateDrift: boolean;
  readonly threads: number;
  readonly bufferBytes: number;
  readonly signal?: AbortSignal | undefined;
  readonly onBytesWritten?: (bytes: number) => void;
}

export interface TransferResult {
  readonly crcs: ReadonlyMap<ByteRange, number>;
  /** For each task, the largest difference between a source and a replica. */
  readonly drift: Float32Array;
}

export async function transfer(tasks: readonly Task[], options: TransferOptions): Promise<TransferResult> {
  throwIfAborted(options.signal);
  const files = new FileNumbers();
  const woven = weave(tasks);
  const { job, checksums } = encode(woven, files, options);
  const running = loadAddon().startTransfer(job);
  const { crcs, drift, failure } = await supervise(running, options.signal, () =>
    options.onBytesWritten?.(running.bytesWritten()),
  );
  if (failure) throw decodeFailure(failure, files.pathOf(failure.file), woven, options);
  const driftOfTasks = new Float32Array(tasks.length);
  for (const [i, { origins, replicas }] of woven.entries()) {
    if (replicas.length > 0) driftOfTasks[present(origins[0])] = present(drift[i]);
  }
  return { crcs: new Map(checksums.map((range, i) => [range, present(crcs[i])])), drift: driftOfTasks };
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
): { job: EncodedJob; checksums: ByteRange[] } {
  const checksumNumbers = new Map<ByteRange, number>(); // From 1, since 0 means none.
  const counts = (task: Task): number[] => [task.sources.length, task.replicas.length, task.targets.length];
  const extents = new Float64Array(EXTENT_FIELDS * sum(tasks.flatMap(counts)));
  let end = 0;

  const add = (extent: Extent<FileRef>, file: number): void => {
    const { checksum } = extent;
    const range = checksum ? cached(checksumNumbers, checksum, () => checksumNumbers.size + 1) : 0;
    extents.set(extentRecord(extent, file, range), end);
    end += EXTENT_FIELDS;
  };
  for (const { sources, replicas, targets } of tasks) {
    for (const extent of [...sources, ...replicas]) add(extent, files.source(extent.file));
    for (const extent of targets) add(extent, files.target(extent.file, options.locate));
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
