// The quantized part of a plan, once its files exist.
import { Session } from "../addon/session.js";
import { type Task, transfer } from "../addon/transfer.js";
import { sum, unique } from "../base/collections.js";
import { present } from "../base/errors.js";
import type { FileRef } from "../io/files.js";
import { firstRowOf, packedFilesOf, scalesOf, schemesOf } from "../quant/module.js";
import { type Sequence, tokenCount } from "../runtime/batch.js";
import { calibrationSequences, measureRanges, storedRanges } from "./calibrate.js";
import { carriedScales, carryTasks } from "./carry.js";
import { columnPatches } from "./carry-columns.js";
import { computeThreadsOf, engineOptionsOf, type WriteOptions } from "./options.js";
import { bytesToWrite, type Plan } from "./plan.js";
import { quantize, type TensorError } from "./quantize.js";
import { checkRanges } from "./quantize-request.js";
import { type FilePatch, scalarPatches } from "./scalars.js";

export interface QuantizationReport {
  readonly scheme: string;
  /** The source's codes and scales are copied, and none is computed. */
  readonly carried: boolean;
  /** The files hold float weights, and the engine's loader quantizes this share of them. */
  readonly atLoad: boolean;
  /** Of the parameters. */
  readonly share: number;
  /** Where the activations' ranges come from, if the output has any. */
  readonly ranges: "calibrated" | "stored" | null;
  readonly calibrationTokens: number;
  /** The tensors that lost most. Empty after a dry run, and if nothing was computed. */
  readonly worst: readonly TensorError[];
}

export interface PackedJob {
  readonly report: QuantizationReport;
  /** Writes the codes and scales, and returns the small values that are still to be written. */
  run(locate: (file: FileRef) => string): Promise<{ patches: FilePatch[]; worst: TensorError[] }>;
}

const MOST_WORST = 5;

/** Whatever can be refused is refused here, before anything is written. */
export async function preparePacked(
  plan: Plan,
  options: WriteOptions,
  notices: string[],
): Promise<PackedJob> {
  const { source, output } = plan;
  const request = present(plan.quantize);
  const usesRanges = Boolean(output.packed?.some(({ parts }) => parts.input));
  checkRanges(request, usesRanges, options, notices);
  // Files that turn out not to be needed are checked all the same.
  const given = options.calibrate
    ? await calibrationSequences(source, options, usesRanges ? notices : [])
    : [];
  const sequences = usesRanges ? given : [];
  const report = {
    scheme: request.scheme ?? schemesOf(present(source.quantization)),
    carried: !request.scheme,
    atLoad: Boolean(output.quantizesAtLoad),
    share:
      sum(
        source.model
          .tensors()
          .filter(request.covers)
          .map(({ rows, cols }) => rows * cols),
      ) / source.model.parameterCount(),
    ranges:
      sequences.length > 0
        ? "calibrated"
        : (request.scheme ? usesRanges : request.hasRanges)
          ? "stored"
          : null,
    calibrationTokens: tokenCount(sequences),
    worst: [],
  } as const;
  if (report.atLoad) return { report, run: async () => ({ patches: [], worst: [] }) };
  if (request.scheme)
    return {
      report,
      run: (locate) => encode(plan, usesRanges ? sequences : undefined, locate, options, notices),
    };
  if (source.quantization?.cacheScales.size && !output.cacheScales?.length && !output.copies?.length)
    notices.push(
      "The source's scales for the KV cache are left out, since the output has no place for them.",
    );
  const tasks = carryTasks(source, output);
  const patches = [...scalarPatches(output, carriedScales(source)), ...columnPatches(source, output)];
  return {
    report,
    run: (locate) => carry(plan, tasks, locate, options).then(() => ({ patches, worst: [] })),
  };
}

async function onCpu<T>(options: WriteOptions, use: (session: Session) => Promise<T>): Promise<T> {
  const session = new Session({ cuda: false, threads: computeThreadsOf(options) });
  return use(session).finally(() => session.close());
}

/** `sequences` is undefined if no ranges are needed, and empty if the source has them. */
async function encode(
  plan: Plan,
  sequences: readonly Sequence[] | undefined,
  locate: (file: FileRef) => string,
  options: WriteOptions,
  notices: string[],
): ReturnType<PackedJob["run"]> {
  const measured = sequences?.length
    ? await measureRanges(plan.source, sequences, options, notices)
    : undefined;
  return onCpu(options, async (session) => {
    const ranges = measured ?? (sequences ? await storedRanges(session, plan.source, options) : new Map());
    const { errors, values } = await quantize(session, plan, ranges, locate, options);
    return {
      patches: scalarPatches(plan.output, values),
      worst: errors.toSorted((a, b) => b.nmse - a.nmse).slice(0, MOST_WORST),
    };
  });
}

/** Bytes are copied unseen, so scales and group indices are read once for themselves, which checks them. */
async function carry(
  { source }: Plan,
  tasks: readonly Task[],
  locate: (file: FileRef) => string,
  options: WriteOptions,
): Promise<void> {
  await onCpu(options, (session) => {
    for (const file of unique(
      [...source.weights.values()].flatMap(({ sources }) => packedFilesOf({ extents: sources })),
    )) {
      session.largest(scalesOf(file));
      if (file.derivation.groups) session.largest(firstRowOf(file));
      file.inputRounding?.();
    }
    return session.run(options);
  });
  const bytesTotal = bytesToWrite(tasks);
  await transfer(tasks, {
    ...engineOptionsOf(options),
    signal: options.signal,
    locate,
    explain: () => new Error("a copy of bytes found fault with a value"),
    onBytesWritten: (bytesDone) => options.onProgress?.({ phase: "quantize", bytesDone, bytesTotal }),
  });
}
