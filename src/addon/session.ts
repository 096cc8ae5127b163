// The typed face of native/runtime/session.h. Steps are recorded here, and `run` carries them out on other threads.
import { cached } from "../base/collections.js";
import { FLOAT_TYPES, type FloatType } from "../base/dtype.js";
import { present, ShardsmithError, throwIfAborted } from "../base/errors.js";
import type { Progress, Supervision } from "../base/progress.js";
import type { FileRef, LocalFile } from "../io/files.js";
import { FileNumbers, type Locate } from "./files.js";
import { fileFailure, onThreads, supervise } from "./job.js";
import { instructionSet, loadAddon } from "./load.js";
import type { EncodeTarget, Encoding, Place } from "./packed.js";
import type {
  BufferId,
  CaseResult,
  MatrixId,
  NativeSession,
  NumberedPlace,
  ReadoutId,
  RoutingId,
  Steps,
  TallyId,
} from "./steps.js";
import { type Extent, extentRecord } from "./transfer.js";

/** A matrix that stays in its files. Its extents tile it, and a vector is a single column. */
export interface Matrix {
  readonly rows: number;
  readonly cols: number;
  readonly dtype: FloatType;
  readonly extents: readonly Extent<LocalFile>[];
}

/** A result that can be asked for once its step has run. */
export type Later<T> = () => T;

const DIFFERENCE_FIELDS = ["squaredError", "squaredSize", "largestError", "largestSize"] as const;
/** `kl` and `agreeing` are sums over the rows. `medianError` is the median row's normalised squared error. */
const TALLY_FIELDS = [...DIFFERENCE_FIELDS, "rows", "kl", "agreeing", "medianError"] as const;
/** `apart` counts the elements that differ too much. `first` is the first one's index along the rows. */
const COMPARISON_FIELDS = [...DIFFERENCE_FIELDS, "apart", "first", "firstA", "firstB"] as const;

export type Tally = Readonly<Record<(typeof TALLY_FIELDS)[number], number>>;
export type Comparison = Readonly<Record<(typeof COMPARISON_FIELDS)[number], number>>;

/** Two elements may differ by the sum of theirs in `reaches`, `absolute`, and `relative` times their size. */
export interface Slack {
  readonly reaches: readonly Matrix[];
  readonly relative: number;
  readonly absolute?: number;
}

export interface SessionOptions {
  readonly cuda: boolean;
  readonly threads: number;
  /** Given if weights are used again in later runs: how many bytes of them may stay in the host's memory. */
  readonly holdBytes?: number | undefined;
}

export class Session {
  /** A CPU is named by its instruction set. */
  readonly device: { readonly kind: "cpu" | "cuda"; readonly name: string };
  private readonly native: NativeSession;
  private readonly files = new FileNumbers((description) => this.native.file(description));
  private readonly matrices = new Map<Matrix, MatrixId>();
  private readonly vectors = new Map<Matrix, BufferId>();
  private readonly threads: number;
  private readonly reuses: boolean;

  constructor({ cuda, threads, holdBytes }: SessionOptions) {
    const { Session: Native } = loadAddon();
    this.native = onDevice(() => new Native(instructionSet(), threads, cuda, holdBytes ?? 0));
    this.device = { kind: cuda ? "cuda" : "cpu", name: this.native.deviceName() };
    this.reuses = holdBytes !== undefined;
    this.threads = threads;
  }

  get steps(): Steps {
    return this.native;
  }

  selfTest(): CaseResult[] {
    return onDevice(() => this.native.selfTest());
  }

  matrix(matrix: Matrix): MatrixId {
    return this.reuses
      ? cached(this.matrices, matrix, () => this.register(matrix, true))
      : this.register(matrix, false);
  }

  /** Widened to FP32 and on the device. */
  load(matrix: Matrix): BufferId {
    const load = (): BufferId => this.native.load(this.register(matrix, false));
    return this.reuses ? cached(this.vectors, matrix, () => this.kept(load())) : load();
  }

  /** Handles lapse with the next run, unless they are kept. */
  kept<Id extends BufferId | MatrixId>(id: Id): Id {
    this.native.keep(id);
    return id;
  }

  release(id: BufferId): void {
    this.native.release(id);
  }

  readBuffer(buffer: BufferId): Later<Float64Array> {
    return this.later(this.native.readBuffer(buffer));
  }

  /** The rows that went to each expert. */
  readLoads(routing: RoutingId): Later<Float64Array> {
    return this.later(this.native.readLoads(routing));
  }

  /** The experts that each row chose, and then their weights. */
  readChoices(routing: RoutingId): Later<Float64Array> {
    return this.later(this.native.readChoices(routing));
  }

  /** The choices that found their expert full. */
  countDropped(routing: RoutingId): Later<number> {
    const values = this.later(this.native.countDropped(routing));
    return () => present(values()[0]);
  }

  /** The rows for which two routings chose different experts. */
  countFlips(a: RoutingId, b: RoutingId): Later<number> {
    const values = this.later(this.native.countFlips(a, b));
    return () => present(values()[0]);
  }

  readTally(tally: TallyId): Later<Tally> {
    return this.named(TALLY_FIELDS, this.native.readTally(tally));
  }

  /** Values may differ by the rounding to the given types plus the slack, and no more. */
  compare(
    a: Matrix,
    b: Matrix,
    roundedTo: readonly [FloatType, FloatType] | readonly [] = [],
    slack: Slack = { reaches: [], relative: 0 },
  ): Later<Comparison> {
    const [typeA, typeB] = roundedTo.map((dtype) => FLOAT_TYPES.indexOf(dtype));
    const reaches = slack.reaches.map((reach) => this.matrix(reach));
    const readout = this.native.compare(
      this.matrix(a),
      this.matrix(b),
      typeA,
      typeB,
      reaches,
      slack.relative,
      slack.absolute ?? 0,
    );
    return this.named(COMPARISON_FIELDS, readout);
  }

  /** The largest magnitude, or NaN if the matrix holds one. */
  largest(matrix: Matrix): Later<number> {
    const values = this.later(this.native.largest(this.matrix(matrix)));
    return () => present(values()[0]);
  }

  /** Writes each target's codes and scales. The error is that of the decoded values against the source. */
  encode(
    source: Matrix,
    encoding: Encoding,
    targets: readonly EncodeTarget[],
    locate: Locate,
  ): Later<{ squaredError: number; squaredSize: number }> {
    const number = ({ file, offset }: Place<FileRef>): NumberedPlace => ({
      file: this.files.target(file, locate),
      offset,
    });
    const numbered = targets.map(({ codes, scales, ...box }) => ({
      ...box,
      codes: number(codes),
      scales: scales && number(scales),
    }));
    return this.named(
      ["squaredError", "squaredSize"],
      this.native.encode(this.matrix(source), encoding, numbered),
    );
  }

  /** Progress is reported only under a phase. */
  async run({ signal, onProgress }: Supervision, phase?: Progress["phase"]): Promise<void> {
    throwIfAborted(signal);
    const before = this.native.progress().bytesDone;
    const report = (): void => {
      const { bytesDone, bytesTotal } = this.native.progress();
      if (phase) onProgress?.({ phase, bytesDone: bytesDone - before, bytesTotal: bytesTotal - before });
    };
    report();
    const { failure, deviceError } = await onThreads(this.threads, () =>
      this.files.serve(() =>
        supervise({ done: this.native.run(), cancel: () => this.native.cancel() }, signal, report),
      ),
    );
    if (deviceError)
      throw new ShardsmithError("device", `The run failed on ${this.device.kind}: ${deviceError}.`);
    if (failure) throw present(fileFailure(failure, this.files.pathOf(failure.file)));
    throwIfAborted(signal); // A short run may end before it sees the signal.
  }

  /** Gives the threads and the memory back now, and not when the collector comes. */
  close(): void {
    this.native.close();
  }

  private register({ rows, cols, dtype, extents }: Matrix, reused: boolean): MatrixId {
    const table = Float64Array.from(
      extents.flatMap((extent) => extentRecord(extent, this.files.source(extent.file), 0)),
    );
    const id = this.native.matrix(rows, cols, FLOAT_TYPES.indexOf(dtype), table, reused);
    return reused ? this.kept(id) : id;
  }

  private later(readout: ReadoutId): Later<Float64Array> {
    let values: Float64Array | undefined;
    return () => (values ??= this.native.take(readout));
  }

  private named<Field extends string>(
    fields: readonly Field[],
    readout: ReadoutId,
  ): Later<Record<Field, number>> {
    const values = this.later(readout);
    return () =>
      Object.fromEntries(fields.map((field, i) => [field, present(values()[i])])) as Record<Field, number>;
  }
}

function onDevice<T>(action: () => T): T {
  try {
    return action();
  } catch (error) {
    if (!(error instanceof Error) || error.name !== "DeviceError") throw error;
    throw new ShardsmithError("device", `No CUDA device can be used: ${error.message}.`);
  }
}
