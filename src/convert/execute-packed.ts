// The quantized part of a plan, once its files exist.
import { type Matrix, Session } from "../addon/session.js";
import type { ByteRange } from "../addon/transfer.js";
import { sum, unique } from "../base/collections.js";
import { present } from "../base/errors.js";
import type { Checkpoint, Output } from "../formats/format.js";
import type { FileRef } from "../io/files.js";
import { sizeOf } from "../layout/storage.js";
import { WHOLE } from "../quant/convention.js";
import { firstRowOf, packedFilesOf, scalesOf, schemesOf } from "../quant/module.js";
import { type Sequence, tokenCount } from "../runtime/batch.js";
import { calibrationSequences, measureRanges, type Ranges, storedRanges } from "./calibrate.js";
import { carriedScales, carryTasks } from "./carry.js";
import { columnPatches } from "./carry-columns.js";
import { type TensorError, worstOf } from "./findings.js";
import { type Files, packedWithin } from "./job/share.js";
import type { Sink } from "./job/sink.js";
import { move } from "./move.js";
import { computeThreadsOf, type WriteOptions } from "./options.js";
import type { Plan } from "./plan.js";
import { quantize } from "./quantize.js";
import { checkRanges } from "./quantize-request.js";
import { unitsWithin } from "./quantize-units.js";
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
  within(files: Files): PackedShare;
}

interface PackedShare {
  /** The floats that are encoded. */
  readonly reads: readonly Matrix[];
  run(sink: Sink): Promise<Written>;
}

interface Written {
  /** Where the codes and the scales of blocks went. */
  readonly written: readonly (ByteRange & { readonly file: FileRef })[];
  /** The small values that are still to be written. */
  readonly patches: readonly FilePatch[];
  readonly worst: readonly TensorError[];
}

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
  if (report.atLoad) {
    const nothing = { written: [], patches: [], worst: [] };
    return { report, within: () => ({ reads: [], run: async () => nothing }) };
  }
  if (request.scheme) {
    const rangesOf = (sink: Sink): Promise<Ranges> =>
      findRanges(source, usesRanges ? sequences : undefined, sink, options, notices);
    return { report, within: (files) => encodedShare(plan, files, rangesOf, options) };
  }
  if (source.quantization?.cacheScales.size && !output.cacheScales?.length && !output.copies?.length)
    notices.push(
      "The source's scales for the KV cache are left out, since the output has no place for them.",
    );
  const tasks = carryTasks(source, output);
  const patches = [...scalarPatches(output, carriedScales(source)), ...columnPatches(source, output)];
  const within = (files: Files): PackedShare => ({
    reads: [],
    async run(sink) {
      const part = packedWithin(output, files);
      await checkScales(source, part, options);
      const ours = tasks.filter(({ targets }) => files.has(present(targets[0]).file));
      await move(ours, { phase: "quantize", checksumOf: () => undefined }, sink, options);
      return { written: bulkOf(part), patches: patches.filter(({ file }) => files.has(file)), worst: [] };
    },
  });
  return { report, within };
}

/** All that is not written as a patch. */
function bulkOf({ packed = [], copies = [] }: Output): Written["written"] {
  const tensors = [
    ...packed.flatMap(({ parts, convention }) =>
      [parts.codes ?? [], (convention.block[0] !== WHOLE && parts.scales) || []].flat(),
    ),
    ...copies.map(({ to }) => to),
  ];
  return tensors
    .map((tensor) => {
      const { file, offset } = present(tensor.chunks[0]);
      return { file, offset, size: sizeOf(tensor) };
    })
    .filter(({ size }) => size > 0);
}

async function onCpu<T>(options: WriteOptions, use: (session: Session) => Promise<T>): Promise<T> {
  const session = new Session({ cuda: false, threads: computeThreadsOf(options) });
  return use(session).finally(() => session.close());
}

/** `sequences` is undefined if no ranges are needed, and empty if the source has them. */
async function findRanges(
  source: Checkpoint,
  sequences: readonly Sequence[] | undefined,
  sink: Sink,
  options: WriteOptions,
  notices: string[],
): Promise<Ranges> {
  if (!sequences) return new Map();
  if (sequences.length === 0) return onCpu(options, (session) => storedRanges(session, source, options));
  return new Map(
    await sink.shared("ranges", async () => [...(await measureRanges(source, sequences, options, notices))]),
  );
}

function encodedShare(
  plan: Plan,
  files: Files,
  rangesOf: (sink: Sink) => Promise<Ranges>,
  options: WriteOptions,
): PackedShare {
  const part = packedWithin(plan.output, files);
  const units = unitsWithin(plan, files);
  return {
    reads: units.encoded.map(({ source }) => source),
    async run(sink) {
      const ranges = await rangesOf(sink);
      const { errors, values } = await onCpu(options, (session) =>
        quantize(session, plan, units, ranges, sink, options),
      );
      return { written: bulkOf(part), patches: scalarPatches(part, values), worst: worstOf(errors) };
    },
  };
}

/** Bytes are copied unseen, so scales and group indices are read once for themselves, which checks them. */
function checkScales(
  { weights }: Checkpoint,
  { packed = [], copies = [] }: Output,
  options: WriteOptions,
): Promise<void> {
  const carried = new Set(packed.flatMap(({ slot }) => slot.tensors));
  const copiedFrom = new Set(copies.map(({ from }) => present(from.chunks[0]).file.name));
  const files = unique(
    [...weights].flatMap(([tensor, { sources }]) =>
      packedFilesOf({ extents: sources }).filter(
        ({ derivation }) => carried.has(tensor) || copiedFrom.has(derivation.codes.file.name),
      ),
    ),
  );
  return onCpu(options, (session) => {
    for (const file of files) {
      session.largest(scalesOf(file));
      if (file.derivation.groups) session.largest(firstRowOf(file));
      file.inputRounding?.();
    }
    return session.run(options);
  });
}
