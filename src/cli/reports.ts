// Results as people read them.

import { groupBy, sum } from "../base/collections.js";
import { ACTIVITIES, type Activity, type Profile } from "../base/profile.js";
import { abridge, formatBytes, formatShape, plural, shellWords } from "../base/text.js";
import type { FamilyListing } from "../convert/inspect.js";
import { describeLayout, describeSide } from "../convert/summary.js";
import type { ConvertResult, Inspection, LoneVerification, Verification } from "../index.js";
import { checksOf, layerTable, verdictOf } from "../verify/checks.js";
import { formatFigure, formatShare } from "../verify/figures.js";
import { describeModel } from "./model-report.js";
import { table } from "./terminal.js";

function describeLeftOut(leftOut: Inspection["leftOut"]): string[] {
  return [...groupBy(leftOut, ({ kind }) => kind)].map(([kind, entries]) => {
    const bytes = sum(entries.map((entry) => entry.bytes));
    return `Left out (${kind}${bytes > 0 ? `, ${formatBytes(bytes)}` : ""}): ${abridge(
      entries.map(({ name }) => name),
      2,
    )}`;
  });
}

function describeQuantization({
  scheme,
  carried,
  atLoad,
  share,
  ranges,
  calibrationTokens,
  worst,
}: NonNullable<ConvertResult["quantization"]>): string[] {
  if (share === 0) return ["Only the KV cache is quantized."];
  if (atLoad) return [`${formatShare(share)} of the weights become ${scheme} when the engine loads them.`];
  const origin =
    ranges === "calibrated"
      ? `, with ranges from ${plural(calibrationTokens, "token")}`
      : ranges
        ? ", with the source's ranges"
        : "";
  const losses = worst.slice(0, 3).map(({ tensor, nmse }) => `${tensor} ${formatFigure(nmse)}`);
  return [
    `${formatShare(share)} of the weights are ${scheme}${carried ? ", carried unchanged" : origin}.`,
    ...(losses.length > 0 ? [`Worst NMSE: ${losses.join(", ")}`] : []),
  ];
}

export function describeConversion(result: ConvertResult, seconds: number): string[] {
  const { source, target, files, dryRun, verification } = result;
  return [
    `${source.family ?? "Model"}, ${plural(source.parameters, "parameter")}: ${describeSide(source)} → ${describeSide({ ...target, quantization: result.quantization?.atLoad ? null : (result.quantization?.scheme ?? null) })}`,
    ...(dryRun
      ? table(
          files.map(({ name, bytes }) => [name, formatBytes(bytes)]),
          "  ",
        )
      : []),
    ...describeLeftOut(result.leftOut),
    ...(result.quantization ? describeQuantization(result.quantization) : []),
    ...(verification ? [...describeChecks(verification, !result.ok), verdictOf(verification)] : []),
    ...describeEnd(result, seconds),
    ...(result.published || dryRun ? nextSteps(result) : []),
  ];
}

function describeEnd(result: ConvertResult, seconds: number): string[] {
  const { target, share, dryRun } = result;
  const amount = ({ files, bytes }: { files: readonly unknown[]; bytes: number }): string =>
    `${plural(files.length, "file")}, ${formatBytes(bytes)}`;
  const [total, time] = [amount(result), `in ${seconds.toFixed(1)} s`];
  const worker = share && `Worker ${share.worker}/${share.workers}`;
  if (dryRun)
    return [
      ...(share ? [`${worker} would write ${amount(share)}.`] : []),
      `Would write ${target.path}: ${total}. Nothing was written.`,
    ];
  if (!result.ok) return [`${target.path} was not written.`];
  if (result.alreadyDone)
    return [`${target.path} is this job's output already: ${total}. Nothing was written.`];
  if (!share) return [`Wrote ${target.path}: ${total}, ${time}.`];
  if (share.files.length === 0)
    return [`${worker} has nothing to do: there are more workers than files of weights.`];
  return [
    `${worker} is done: ${amount(share)}, ${time}.`,
    result.published
      ? `Wrote ${target.path}: ${total}.`
      : `${target.path} appears when the last worker is done.`,
  ];
}

function nextSteps({ flagsFile, engine, advice, dryRun }: ConvertResult): string[] {
  return [
    ...(flagsFile && !dryRun ? [`Megatron's flags for this model are in ${flagsFile}`] : []),
    ...(engine
      ? [engine.built ? "Built the engine with:" : "To build the engine:", `  ${shellWords(engine.command)}`]
      : []),
    ...advice,
  ];
}

const isOpened = (side: LoneVerification["a"]): side is Verification["a"] => side.format !== undefined;

export function describeVerification(result: LoneVerification): string[] {
  const { a, b, device } = result;
  return [
    `A: ${a.path}${isOpened(a) ? `, ${describeSide(a)}` : ""}`,
    ...(b ? [`B: ${b.path}, ${describeSide(b)}`] : []),
    ...(isOpened(a)
      ? [`${a.family ?? "Model"}, ${plural(a.parameters, "parameter")}, on ${device.kind} (${device.name})`]
      : []),
    "",
    ...describeChecks(result, true),
    "",
    verdictOf(result),
  ];
}

function describeChecks(result: LoneVerification, withLayers: boolean): string[] {
  const checks = checksOf(result);
  const width = Math.max(9, ...checks.map(({ name }) => name.length)) + 2;
  return checks.flatMap(({ name, status, summary, details }) => [
    `${name.padEnd(width)}${(status === "failed" ? "FAILED" : status).padEnd(10)}${summary}`,
    ...details.map((detail) => `  ${detail}`),
    ...(withLayers && name === "execution" && result.execution
      ? table(layerTable(result.execution), "  ")
      : []),
  ]);
}

export function describeInspection(found: Inspection): string[] {
  const { model, nearest } = found;
  const facts: [string, string | number | false | undefined][] = [
    ["format", found.format],
    ["iteration", found.iteration],
    ["family", found.family ?? `none matches; the nearest is ${nearest?.family}`],
    ["layout", describeLayout(found.layout)],
    [
      "weights",
      `${plural(found.parameters, "parameter")}, ${formatBytes(found.bytes)}, ${found.quantization ? `${found.quantization} and ` : ""}${found.dtype}`,
    ],
    ...describeModel(model),
    ["assets", abridge(found.assets, 8) || "none"],
  ];
  const tensors = found.tensors?.map(({ name, dtype, shape, files }) => [
    name,
    dtype,
    formatShape(shape),
    abridge(files, 1),
  ]);
  return [
    ...table(
      facts
        .filter(([, value]) => value !== false && value !== undefined)
        .map(([name, value]) => [name, String(value)]),
    ),
    ...(nearest?.obstacles.map((obstacle) => `As ${nearest.family}: ${obstacle}`) ?? []),
    ...found.deviations,
    ...describeLeftOut(found.leftOut),
    ...(tensors ? ["", ...table(tensors)] : []),
  ];
}

export function describeFamilies(families: readonly FamilyListing[]): string[] {
  return table(families.map(({ name, architecture, title }) => [name, architecture, title]));
}

const REMEDIES: Readonly<Record<Activity, string>> = {
  planning: "It grows with the number of tensors and ranks, and not with their size.",
  reading: "A faster source helps, and on a network more --threads.",
  computing: "More cores help.",
  writing: "A faster destination helps, or more files: writes to one file take turns.",
  flushing: "The destination's disk is the limit.",
};

export function describeProfile(profile: Profile): string[] {
  const row = (activity: Activity): string[] => [
    activity,
    `${profile[activity].toFixed(3)} s`,
    `${Math.round((100 * profile[activity]) / profile.seconds)}%`,
  ];
  return [
    `Profile of ${profile.seconds.toFixed(3)} s:`,
    ...table(ACTIVITIES.map(row), "  "),
    `The bottleneck is ${profile.bottleneck}. ${REMEDIES[profile.bottleneck]}`,
  ];
}
