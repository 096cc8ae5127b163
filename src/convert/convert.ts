import { join } from "node:path";
import { instructionSet } from "../addon/load.js";
import { sum, unique } from "../base/collections.js";
import type { FloatType } from "../base/dtype.js";
import { present, ShardsmithError } from "../base/errors.js";
import { abridge, plural } from "../base/text.js";
import { MANIFEST_FILE } from "../formats/assets.js";
import type { Checkpoint, FormatName, LeftOut } from "../formats/format.js";
import type { Layout } from "../layout/grid.js";
import { checkDestination, type Destination, protectInputs, spaceProblem } from "./destination.js";
import { buildEngine, findProgram } from "./engine.js";
import { execute } from "./execute.js";
import type { QuantizationReport } from "./execute-packed.js";
import { type Drift, joinFindings } from "./findings.js";
import { requireSameJob } from "./job/finished.js";
import { decidingOptions, identityOf, inputsOf, stampInputs } from "./job/identity.js";
import { type Job, type Outcome, runJob } from "./job/run.js";
import { shareOf } from "./job/share.js";
import { type Worker, workerOf } from "./job/worker.js";
import { pinnedCommit } from "./job/workspace.js";
import { formatManifest } from "./manifest.js";
import type { WriteOptions } from "./options.js";
import { type Plan, planConversion } from "./plan.js";
import type { RankMap } from "./ranks.js";
import { openSource, type Source } from "./source.js";
import { isStreamed } from "./streaming.js";
import { type CheckpointSummary, summarize } from "./summary.js";

export interface Conversion {
  /** False if the output was rejected, and so not published. */
  readonly ok: boolean;
  readonly dryRun: boolean;
  /** Whether DST is in place. False for a worker that is not the last to finish. */
  readonly published: boolean;
  /** DST was this job's output already, and nothing was written. */
  readonly alreadyDone: boolean;
  /** How much of this worker's work earlier runs had done. */
  readonly resumedBytes: number;
  readonly source: CheckpointSummary;
  readonly target: {
    readonly format: FormatName;
    readonly path: string;
    readonly layout: Layout;
    readonly dtype: FloatType;
  };
  /** Every file of the output, relative to it, and their total size. */
  readonly files: readonly { readonly name: string; readonly bytes: number }[];
  readonly bytes: number;
  /** With several workers: the files that this one writes. */
  readonly share?:
    | {
        readonly worker: number;
        readonly workers: number;
        readonly files: readonly string[];
        readonly bytes: number;
      }
    | undefined;
  /** The path of the file with the framework's flags for this model, if the target has one. */
  readonly flagsFile?: string | undefined;
  /** The program and the arguments that compile the output into an engine, and whether they were run. */
  readonly engine?: { readonly command: readonly string[]; readonly built: boolean } | undefined;
  readonly quantization?: QuantizationReport | undefined;
  readonly advice: readonly string[];
  readonly leftOut: readonly LeftOut[];
  readonly drift: readonly Drift[];
  readonly notices: readonly string[];
}

/** Is told of the source before anything is written. Its answer judges the finished output in its staging folder. */
export type Gate = (source: Checkpoint) => (folder: string) => Promise<boolean>;

export interface Hooks {
  readonly gate?: Gate;
  readonly onRanks?: ((ranks: RankMap) => void) | undefined;
}

/** The options are valid. */
export async function runConversion(
  source: string,
  destination: string,
  options: WriteOptions,
  { gate, onRanks }: Hooks = {},
): Promise<Conversion> {
  const { dryRun = false, overwrite = false } = options;
  const notices: string[] = [];
  if (!dryRun) instructionSet(); // Fails now, and not after a download, if the addon is missing.
  const worker = workerOf(options, notices);
  const place = await checkDestination(destination, overwrite);
  const stream = options.stream || dryRun;
  const opened = await openSource(await pinned(source, place, worker), { ...options, stream }, notices);
  if (options.stream && !isStreamed(opened.checkpoint))
    notices.push("--stream changes nothing, since the weights are on disk.");
  const { folder, file } = opened.location;
  await protectInputs(
    place,
    [folder.path, ...inputsOf(opened, options)],
    file === undefined ? folder.path : undefined,
  );
  const plan = await planConversion(opened, options, notices);
  onRanks?.(await (await import("./ranks.js")).rankMapOf(opened, plan, options));
  const packed =
    plan.quantize && (await (await import("./execute-packed.js")).preparePacked(plan, options, notices));

  // A name that starts with a dash would be taken for a flag.
  const command = plan.output.engineCommand?.(destination.startsWith("-") ? `./${destination}` : destination);
  if (options.buildEngine && !command) {
    throw new ShardsmithError(
      "bad-option",
      `--build-engine needs a target that is compiled, and ${options.to} is not one for this model.`,
    );
  }
  const program = options.buildEngine && (await findProgram(present(command?.[0])));

  const job = {
    place,
    worker,
    options: decidingOptions(plan, options),
    files: plan.output.files,
    share: shareOf(plan.output, worker),
  };
  const files = listFiles(job);
  const bytes = sum(files.map((one) => one.bytes));
  const outcome = dryRun
    ? await rehearse(job, bytes, notices)
    : await runJob(
        {
          ...job,
          ...(await watchInputs(source, opened, plan, options)),
          execute: (some, sink) => execute(plan, packed, some, sink, options),
          accepts: gate?.(opened.checkpoint),
          signal: options.signal,
        },
        notices,
      );
  const { drift, worst } = joinFindings(outcome.findings);
  if (drift.length > 0) notices.push(describeDrift(drift));
  const isOurs = outcome.state === "published" || (outcome.state === "found" && worker.index === 0);
  const builds = isOurs && !dryRun && program && command;
  if (builds) await buildEngine(program, command, options);
  return {
    ok: outcome.state !== "rejected",
    dryRun,
    published: outcome.state === "published" || outcome.state === "found",
    alreadyDone: outcome.state === "found",
    resumedBytes: outcome.resumedBytes,
    source: summarize(plan.source),
    target: { format: options.to, path: destination, layout: plan.layout, dtype: plan.dtype },
    files,
    bytes,
    share: worker.count > 1 ? describeShare(job) : undefined,
    flagsFile: plan.output.flagsFile && join(destination, plan.output.flagsFile),
    engine: command && { command, built: Boolean(builds) },
    quantization: packed && { ...packed.report, worst },
    advice: plan.output.advice ?? [],
    leftOut: plan.source.leftOut,
    drift,
    notices: unique(notices),
  };
}

/** A branch on the Hub may move while a job's workers wait in a queue, so the first one's commit holds for all. */
async function pinned(source: string, place: Destination, { count }: Worker): Promise<string> {
  const commit = count > 1 && (await pinnedCommit(place, source));
  return commit ? `${source.split("@")[0]}@${commit}` : source;
}

async function watchInputs(
  label: string,
  source: Source,
  plan: Plan,
  options: WriteOptions,
): Promise<Pick<Job, "record" | "checkInputs">> {
  const { commit } = source.location.folder;
  const [inputs, identity] = [inputsOf(source, options), await identityOf(source, plan, options)];
  return {
    record: { ...identity, pin: commit ? [label, commit] : undefined },
    async checkInputs() {
      if ((await stampInputs(source, inputs, options)) === identity.inputs) return;
      throw new ShardsmithError(
        "damaged-file",
        `${label}, or another input, changed while it was being read. Run the command again once nothing writes to it.`,
      );
    },
  };
}

function listFiles({ files, options }: Pick<Job, "files" | "options">): Conversion["files"] {
  const listed = files.map(({ name, size }) => ({ name, bytes: size }));
  const manifest = formatManifest(
    options,
    listed.map((entry) => ({ ...entry, crc32: 0 })),
  );
  return [...listed, { name: MANIFEST_FILE, bytes: Buffer.byteLength(manifest) }];
}

async function rehearse(
  { place, options, files }: Pick<Job, "place" | "options" | "files">,
  bytes: number,
  notices: string[],
): Promise<Outcome> {
  if (place.isFinished) await requireSameJob(place, options, files);
  const remark = place.isFinished
    ? `${place.label} holds the output of a job with these options. A run would compare it with the source.`
    : await spaceProblem(place, bytes);
  if (remark) notices.push(remark);
  return { state: "waiting", findings: [], resumedBytes: 0 };
}

function describeShare({ worker, share }: Pick<Job, "worker" | "share">): Conversion["share"] {
  return {
    worker: worker.index,
    workers: worker.count,
    files: share.map(({ name }) => name),
    bytes: sum(share.map(({ size }) => size)),
  };
}

function describeDrift(drift: readonly Drift[]): string {
  const worst = drift.toSorted((a, b) => b.maxDifference - a.maxDifference);
  const list = worst.map(
    ({ name, tensor, maxDifference }) => `${name} (${tensor}) by up to ${maxDifference.toPrecision(3)}`,
  );
  return `The copies of ${plural(drift.length, "tensor")} differ, and the first was taken: ${abridge(list, 3)}.`;
}
