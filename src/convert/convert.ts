import { join } from "node:path";
import { instructionSet } from "../addon/load.js";
import { sum, unique } from "../base/collections.js";
import type { FloatType } from "../base/dtype.js";
import { present, ShardsmithError } from "../base/errors.js";
import { abridge, plural } from "../base/text.js";
import { isOnDisk } from "../formats/assets.js";
import type { Checkpoint, FormatName, LeftOut } from "../formats/format.js";
import type { Layout } from "../layout/grid.js";
import { checkDestination, type Destination, protectInputs, publish, spaceProblem } from "./destination.js";
import { buildEngine, findProgram } from "./engine.js";
import { type Drift, execute, type Findings } from "./execute.js";
import type { QuantizationReport } from "./execute-packed.js";
import type { WriteOptions } from "./options.js";
import { planConversion } from "./plan.js";
import { type CheckpointSummary, openSource, type Source, summarize } from "./source.js";
import { isStreamed } from "./streaming.js";

export interface Conversion {
  /** False if the output was rejected, and so not published. */
  readonly ok: boolean;
  readonly dryRun: boolean;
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

/** The options are valid. */
export async function runConversion(
  source: string,
  destination: string,
  options: WriteOptions,
  gate?: Gate,
): Promise<Conversion> {
  const { dryRun = false, overwrite = false } = options;
  const notices: string[] = [];
  if (!dryRun) instructionSet(); // Fails now, and not after a download, if the addon is missing.
  const place = await checkDestination(destination, overwrite);
  const opened = await openSource(source, { ...options, stream: options.stream || dryRun }, notices);
  if (options.stream && !isStreamed(opened.checkpoint))
    notices.push("--stream changes nothing, since the weights are on disk.");
  await protectSource(place, opened, options);
  const plan = await planConversion(opened, options, notices);
  const packed =
    plan.quantize && (await (await import("./execute-packed.js")).preparePacked(plan, options, notices));

  const files = plan.output.files.map(({ name, size }) => ({ name, bytes: size }));
  const bytes = sum(files.map((file) => file.bytes));
  const shortage = await spaceProblem(place, bytes);
  if (shortage && !dryRun) throw new ShardsmithError("disk-full", shortage);
  if (shortage) notices.push(shortage);

  // A name that starts with a dash would be taken for a flag.
  const command = plan.output.engineCommand?.(destination.startsWith("-") ? `./${destination}` : destination);
  if (options.buildEngine && !command) {
    throw new ShardsmithError(
      "bad-option",
      `--build-engine needs a target that is compiled, and ${options.to} is not one.`,
    );
  }
  const program = options.buildEngine && (await findProgram(present(command?.[0])));

  const accepts = gate?.(opened.checkpoint);
  const write = async (folder: string): Promise<Findings & { ok: boolean }> => ({
    ...(await execute(plan, packed, folder, options)),
    ok: (await accepts?.(folder)) ?? true,
  });
  const { drift, worst, ok } = dryRun ? { drift: [], worst: [], ok: true } : await publish(place, write);
  if (drift.length > 0) notices.push(describeDrift(drift));
  const builds = ok && !dryRun && program && command;
  if (builds) await buildEngine(program, command, options);
  return {
    ok,
    dryRun,
    source: summarize(plan.source),
    target: { format: options.to, path: destination, layout: plan.layout, dtype: plan.dtype },
    files,
    bytes,
    flagsFile: plan.output.flagsFile && join(destination, plan.output.flagsFile),
    engine: command && { command, built: Boolean(builds) },
    quantization: packed && { ...packed.report, worst },
    advice: plan.output.advice ?? [],
    leftOut: plan.source.leftOut,
    drift,
    notices: unique(notices),
  };
}

function protectSource(
  place: Destination,
  { location, checkpoint }: Source,
  options: WriteOptions,
): Promise<void> {
  const assets = [...checkpoint.assets.values()].filter(isOnDisk).map(({ path }) => path);
  const inputs = [
    location.folder.path,
    ...checkpoint.folder.pathsUsed(),
    ...(checkpoint.otherInputs ?? []),
    ...assets,
    ...[options.mapping ?? [], options.calibrate ?? []].flat(),
  ];
  return protectInputs(place, inputs, location.file === undefined ? location.folder.path : undefined);
}

function describeDrift(drift: readonly Drift[]): string {
  const worst = drift.toSorted((a, b) => b.maxDifference - a.maxDifference);
  const list = worst.map(
    ({ name, tensor, maxDifference }) => `${name} (${tensor}) by up to ${maxDifference.toPrecision(3)}`,
  );
  return `The copies of ${plural(drift.length, "tensor")} differ, and the first was taken: ${abridge(list, 3)}.`;
}
