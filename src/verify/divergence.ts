// The earliest place in the forward pass at which any check found a difference.
import type { ModelSpec } from "../model/spec.js";
import { describeFigures, formatFigure } from "./figures.js";
import { depthOf } from "./places.js";
import type { Divergence, Verification } from "./result.js";

type Checks = Pick<
  Verification,
  "manifest" | "completeness" | "config" | "weights" | "execution" | "graph" | "reference" | "bleu"
>;

const NOTHING = { field: null, tensor: null, op: null, cause: null };

/** Findings in one layer are joined. Weights speak first, since they know causes, then the config. */
export function firstDivergence(checks: Checks, spec: ModelSpec | undefined): Divergence | null {
  const placeOf = (finding: Divergence): number => (spec ? depthOf(spec, finding) : 0);
  const all = findings(checks);
  const earliest = all.reduce((place, finding) => Math.min(place, placeOf(finding)), Infinity);
  const there = all.filter((finding) => placeOf(finding) === earliest);
  const firstOf = (key: "field" | "tensor" | "op"): string | null =>
    there.find((finding) => finding[key] !== null)?.[key] ?? null;
  return there[0]
    ? { ...there[0], field: firstOf("field"), tensor: firstOf("tensor"), op: firstOf("op") }
    : fileFinding(checks);
}

/** A file has no place in the forward pass, so it speaks last. */
function fileFinding({ manifest, completeness }: Checks): Divergence | null {
  const [ofManifest, problems] = [manifest?.differences[0]?.detail, completeness?.problems ?? []];
  if (ofManifest) return { layer: null, check: "manifest", ...NOTHING, detail: ofManifest };
  const detail = problems.slice(0, 2).join(" ");
  return detail ? { layer: null, check: "completeness", ...NOTHING, detail } : null;
}

function findings({ config, weights, execution, graph, reference, bleu }: Checks): Divergence[] {
  const found: Divergence[] = [];
  const add = (
    check: Divergence["check"],
    layer: number | null,
    detail: string,
    rest: Partial<Divergence>,
  ): number => found.push({ layer, check, ...NOTHING, ...rest, detail });
  for (const { layer, detail, tensor, cause } of weights?.differences ?? [])
    add("weights", layer, detail, { tensor, cause });
  for (const { layer, detail, field, fails } of config?.differences ?? []) {
    if (fails) add("config", layer, detail, { field });
  }
  for (const step of execution?.steps.filter(({ ok }) => !ok) ?? []) {
    const cause = Number.isNaN(step.nmse) ? "not finite" : null;
    add("execution", step.layer, `On the same input, ${step.op} differs: ${describeFigures(step)}.`, {
      op: step.op,
      cause,
    });
  }
  if (execution?.ok === false)
    add("execution", null, `The logits differ: ${describeFigures(execution.logits)}.`, { op: "logits" });
  for (const step of graph?.steps.filter(({ ok }) => !ok) ?? []) {
    add(
      "graph",
      step.layer,
      `In ${graph?.engine}, the graph differs by its ${step.op}: ${describeFigures(step)}.`,
      { op: step.op },
    );
  }
  if (reference?.ok === false) {
    const detail = `The logits differ from the reference: ${reference.measure} is ${formatFigure(reference[reference.measure])}, and the limit is ${formatFigure(reference.tolerance)}.`;
    add("reference", null, detail, {
      op: "logits",
      cause: Number.isFinite(reference.maxAbsError) ? null : "not finite",
    });
  }
  if (bleu?.ok === false)
    add(
      "bleu",
      null,
      `B's texts have a BLEU of ${bleu.score.toFixed(2)} against A's, and ${bleu.minimum} is needed.`,
      { op: "texts" },
    );
  return found;
}
