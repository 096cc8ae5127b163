import { join } from "node:path";
import { instructionSet } from "../addon/load.js";
import { sum, unique } from "../base/collections.js";
import type { FloatType } from "../base/dtype.js";
import { coded, ShardsmithError } from "../base/errors.js";
import { abridge, plural } from "../base/text.js";
import type { FormatName, LeftOut } from "../formats/format.js";
import type { Layout } from "../layout/grid.js";
import { checkDestination, type Destination, protectInputs, publish, spaceProblem } from "./destination.js";
import { type Drift, execute } from "./execute.js";
import { CONVERT_RULES, type ConvertOptions, checkOptions } from "./options.js";
import { planConversion } from "./plan.js";
import { type CheckpointSummary, openSource, type Source, summarize } from "./source.js";

export interface ConvertResult {
  readonly ok: true;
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
  readonly leftOut: readonly LeftOut[];
  readonly drift: readonly Drift[];
  readonly notices: readonly string[];
}

/** Converts the checkpoint at `source` (a folder, a file or a Hub id) into the new folder `destination`. */
export function convert(
  source: string,
  destination: string,
  options: ConvertOptions,
): Promise<ConvertResult> {
  return coded(async () => {
    checkOptions({ SRC: source, DST: destination }, options, CONVERT_RULES);
    const { dryRun = false, overwrite = false } = options;
    const notices: string[] = [];
    if (!dryRun) instructionSet(); // Fails now, and not after a download, if the addon is missing.
    const place = await checkDestination(destination, overwrite);
    const opened = await openSource(source, options, notices);
    await protectSource(place, opened, options);
    const plan = await planConversion(opened, options, notices);

    const files = plan.output.files.map(({ name, size }) => ({ name, bytes: size }));
    const bytes = sum(files.map((file) => file.bytes));
    const shortage = await spaceProblem(place, bytes);
    if (shortage && !dryRun) throw new ShardsmithError("disk-full", shortage);
    if (shortage) notices.push(shortage);

    const drift = dryRun ? [] : await publish(place, (folder) => execute(plan, folder, options));
    if (drift.length > 0) notices.push(describeDrift(drift));
    return {
      ok: true,
      dryRun,
      source: summarize(plan.source),
      target: { format: options.to, path: destination, layout: plan.layout, dtype: plan.dtype },
      files,
      bytes,
      flagsFile: plan.output.flagsFile && join(destination, plan.output.flagsFile),
      leftOut: plan.source.leftOut,
      drift,
      notices: unique(notices),
    };
  });
}

function protectSource(
  place: Destination,
  { location, checkpoint }: Source,
  options: ConvertOptions,
): Promise<void> {
  const assets = [...checkpoint.assets.values()].flatMap((asset) =>
    typeof asset === "string" ? [] : [asset.path],
  );
  const inputs = [
    location.folder.path,
    ...checkpoint.folder.pathsUsed(),
    ...assets,
    ...(options.mapping ? [options.mapping] : []),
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
