// A verification in words, for the terminal and for the report files.

import { groupBy, sum } from "../base/collections.js";
import { withCommas } from "../base/digits.js";
import { abridge, formatBytes, plural } from "../base/text.js";
import { describeFigures, formatFigure, formatShare } from "./figures.js";
import { layerLabel, layerName } from "./places.js";
import type {
  BleuCheck,
  CompletenessCheck,
  ConfigCheck,
  Divergence,
  ExecutionCheck,
  ExpertLoad,
  Figures,
  GraphCheck,
  LoneVerification,
  ManifestCheck,
  ReferenceCheck,
  StepCheck,
  WeightCheck,
} from "./result.js";

export interface Check {
  readonly name: string;
  /** `reported` is a measurement with no verdict. */
  readonly status: "passed" | "failed" | "skipped" | "reported";
  readonly summary: string;
  readonly details: readonly string[];
}

const MOST_DETAILS = 8;

export function checksOf({
  manifest,
  completeness,
  config,
  weights,
  execution,
  graph,
  reference,
  bleu,
  experts,
  b,
}: LoneVerification): Check[] {
  if (completeness) {
    return [
      manifest ? ofManifest(manifest) : skipped("manifest", "there is none"),
      ofCompleteness(completeness),
      weights ? ofOwnWeights(weights) : skipped("weights", "the checkpoint does not open"),
    ];
  }
  const checks = [
    config && ofConfig(config),
    weights && ofWeights(weights),
    execution ? ofExecution(execution) : b && skipped("execution", "left out by --no-run"),
    graph && ofGraph(graph),
    reference && ofReference(reference),
    bleu && ofBleu(bleu),
    experts && ofExperts(experts),
  ];
  return checks.filter((check) => check !== null);
}

const skipped = (name: string, summary: string): Check => ({ name, status: "skipped", summary, details: [] });

function judged(name: string, ok: boolean, summary: string, details: readonly string[]): Check {
  const rest = details.length - MOST_DETAILS;
  return {
    name,
    status: ok ? "passed" : "failed",
    summary,
    details: [...details.slice(0, MOST_DETAILS), ...(rest > 0 ? [`And ${rest} more.`] : [])],
  };
}

function ofManifest({ ok, files, bytes, differences, unlisted }: ManifestCheck): Check {
  const counts = [...groupBy(differences, ({ kind }) => kind)].map(([kind, all]) => `${all.length} ${kind}`);
  const summary = `${plural(files, "file")}, ${formatBytes(bytes)}: ${ok ? "all as written" : counts.join(", ")}`;
  const check = judged(
    "manifest",
    ok,
    summary,
    differences.map(({ detail }) => detail),
  );
  const notes = unlisted.length > 0 ? [`Note: it does not list ${abridge(unlisted, MOST_DETAILS)}.`] : [];
  return { ...check, details: [...check.details, ...notes] };
}

function ofCompleteness({ ok, members, problems }: CompletenessCheck): Check {
  const crcs = `${plural(members, "zip member")}: ${ok ? "all match their CRC-32" : `${problems.length} damaged`}`;
  const summary =
    members > 0
      ? `every tensor is there; ${crcs}`
      : ok
        ? "every tensor is there"
        : "the checkpoint does not open";
  return judged("completeness", ok, summary, problems);
}

function ofOwnWeights({ ok, tensors, differences }: WeightCheck): Check {
  const counts = [...groupBy(differences, ({ cause }) => cause)].map(
    ([cause, all]) => `${all.length} ${cause === "copies differ" ? "with a copy that differs" : cause}`,
  );
  const summary = `${plural(tensors, "tensor")}: ${ok ? "all finite, and no copy at fault" : counts.join(", ")}`;
  return judged(
    "weights",
    ok,
    summary,
    differences.map(({ detail }) => detail),
  );
}

function ofConfig({ ok, differences }: ConfigCheck): Check {
  const failing = differences.filter(({ fails }) => fails).length;
  const summary = ok
    ? "no difference in what the models compute"
    : `${plural(failing, "difference")} in what the models compute`;
  return judged(
    "config",
    ok,
    summary,
    differences.map(({ fails, detail }) => (fails ? detail : `Note: ${detail}`)),
  );
}

function ofWeights({ ok, tensors, exact, rounded, moved, differences }: WeightCheck): Check {
  const counts = Object.entries({
    exact,
    "within their rounding": rounded,
    "moved by calibration": moved,
    different: tensors - exact - rounded - moved,
  })
    .filter(([, count]) => count > 0)
    .map(([kind, count]) => `${count === tensors ? "all" : withCommas(count)} ${kind}`);
  const copies = differences.length - (tensors - exact - rounded - moved);
  const summary = [
    tensors > 0 && `${plural(tensors, "tensor")}: ${counts.join(", ")}`,
    copies > 0 && `${plural(copies, "difference")} in replicas or scales`,
  ];
  return judged(
    "weights",
    ok,
    summary.filter(Boolean).join("; "),
    differences.map(({ detail }) => detail),
  );
}

function ofExecution({ ok, input, tokens, tolerance, steps, logits, routingFlips }: ExecutionCheck): Check {
  const failed = steps.filter((step) => !step.ok);
  const worst = steps.reduce((largest, { nmse }) => Math.max(largest, nmse), 0);
  const source = input === "seeded" ? "seeded token" : `${input} token`;
  const summary = `${plural(steps.length, "step")} on ${plural(tokens, source)}: NMSE up to ${formatFigure(worst)} (${describeLimits({ NMSE: tolerance.step })})`;
  return judged("execution", ok, summary, [
    `Logits: ${describeFigures(logits)} (${describeLimits({ NMSE: tolerance.logits, KL: tolerance.kl })}).`,
    ...(routingFlips > 0 ? [`On its own, B chose other experts ${plural(routingFlips, "time")}.`] : []),
    ...failed.map(describeStep),
  ]);
}

function describeLimits(limits: Readonly<Record<string, number | null>>): string {
  const set = Object.entries(limits).flatMap(([name, limit]) =>
    limit === null ? [] : [`${name} ${formatFigure(limit)}`],
  );
  return set.length === 0 ? "reported only" : `limit: ${set.join(", ")}`;
}

function describeStep(step: StepCheck): string {
  return `${step.layer === null ? step.op : `In ${layerName(step)}, ${step.op}`}: ${describeFigures(step)}.`;
}

function ofGraph({ ok, engine, tokens, steps }: GraphCheck): Check {
  const shown = steps.filter((step) => !step.ok || step.layer === null);
  return judged(
    "graph",
    ok,
    `a prefill and a cached step on ${plural(tokens, "token")}, in ${engine}`,
    shown.map(describeStep),
  );
}

const MEASURES = { maxAbsError: "largest error", nmse: "NMSE", medianNmse: "median NMSE", kl: "KL" };

function ofReference(reference: ReferenceCheck): Check {
  const { ok, tokens, measure, tolerance } = reference;
  const summary = `${plural(tokens, "token")}: ${MEASURES[measure]} ${formatFigure(reference[measure])} (limit ${formatFigure(tolerance)})`;
  return judged("reference", ok, summary, [`Logits: ${describeFigures(reference)}.`]);
}

function ofBleu({ ok, lines, identical, score, minimum, a, b }: BleuCheck): Check {
  const limit = minimum === null ? "" : ` (at least ${minimum})`;
  const summary = `${plural(lines, "line")}, ${identical} identical: BLEU ${score.toFixed(2)} of B against A${limit}`;
  const details =
    a === null || b === null ? [] : [`Against the targets: A ${a.toFixed(2)}, B ${b.toFixed(2)}.`];
  return { ...judged("bleu", ok, summary, details), ...(minimum === null && { status: "reported" }) };
}

function ofExperts({ ep, overload, dropped, layers }: ExpertLoad): Check {
  const loads = layers.flatMap(({ tokensPerExpert }) => tokensPerExpert);
  const [least, most] = [loads.reduce((x, y) => Math.min(x, y)), loads.reduce((x, y) => Math.max(x, y))];
  const idle = layers.filter(({ unreached }) => unreached.length > 0);
  const summary =
    `${least} to ${most} tokens an expert, ${sum(idle.map(({ unreached }) => unreached.length))} of ${loads.length} never reached; ` +
    `overload at EP ${ep}: mean ${overload.mean.toFixed(2)}, max ${overload.max.toFixed(2)}${dropped > 0 ? `; ${formatShare(dropped)} dropped` : ""}`;
  const details = idle.map(
    (layer) => `In ${layerName(layer)}, no token reached ${abridge(layer.unreached, 12)}.`,
  );
  return { ...judged("experts", true, summary, details), status: "reported" };
}

/** A header, and a row for each layer and for the logits. */
export function layerTable({ layers, logits }: ExecutionCheck): string[][] {
  const cells = ({ maxAbsError, nmse, kl, top1 }: Figures): string[] => [
    ...[maxAbsError, nmse, kl].map(formatFigure),
    formatShare(top1),
  ];
  return [
    ["layer", "worst step", "largest error", "NMSE", "KL", "top-1", "NMSE end to end", ""],
    ...layers.map((layer) => [
      layerLabel(layer),
      layer.op,
      ...cells(layer),
      formatFigure(layer.endToEnd.nmse),
      layer.ok ? "" : "FAILED",
    ]),
    ["logits", "", ...cells(logits), formatFigure(logits.nmse), ""],
  ];
}

export function verdictOf(result: LoneVerification): string {
  const { firstDivergence, manifest, completeness, weights, execution, reference } = result;
  if (firstDivergence) {
    const files = manifest?.differences.map(({ file }) => file) ?? [];
    const sentences = [
      files.length > 0 && `Not as written: ${abridge(files, 3)}.`,
      completeness?.ok === false && "The checkpoint is incomplete or damaged.",
      (!completeness || weights?.ok === false) && describeDivergence(firstDivergence),
    ];
    return `FAILED. ${sentences.filter(Boolean).join(" ")}`;
  }
  if (completeness) return `${manifest ? "As written, complete" : "Complete"} and finite. Nothing was run.`;
  return execution || reference ? "Verified." : "Configs and weights agree. Nothing was run.";
}

function describeDivergence(divergence: Divergence): string {
  const { layer, field, tensor, op, cause } = divergence;
  const place = layer === null ? "outside the layers" : `in ${layerName(divergence)}`;
  return `First divergence ${place}: ${tensor ?? field ?? op}.${cause ? ` Likely cause: ${cause}.` : ""}`;
}
