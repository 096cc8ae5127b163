import type { Tally } from "../addon/session.js";
import { sum } from "../base/collections.js";
import type { Figures } from "./result.js";
import type { Limits } from "./tolerance.js";

/** Zeros that equal zeros have no error. A NaN stays one, and so fails every `<=`. */
export function normalised({
  squaredError,
  squaredSize,
}: Pick<Tally, "squaredError" | "squaredSize">): number {
  return squaredError === 0 ? 0 : squaredError / squaredSize;
}

/** Over all batches. */
export function figuresOf(tallies: readonly Tally[]): Figures {
  const total = (field: keyof Tally): number => sum(tallies.map((tally) => tally[field]));
  const squaredError = total("squaredError");
  return {
    maxAbsError: Number.isNaN(squaredError)
      ? Number.NaN
      : Math.max(...tallies.map((tally) => tally.largestError)),
    nmse: normalised({ squaredError, squaredSize: total("squaredSize") }),
    kl: total("kl") / total("rows"),
    top1: Number.isNaN(squaredError) ? Number.NaN : total("agreeing") / total("rows"),
  };
}

/** The first limit that the figures break. A NaN breaks any. */
export function brokenLimit(
  figures: Figures & { medianNmse: number },
  limits: Limits,
): Limits[number] | undefined {
  return limits.find(([measure, limit]) => !(figures[measure] <= limit));
}

export function formatFigure(value: number): string {
  return value === 0 || !Number.isFinite(value) ? String(value) : value.toExponential(1);
}

export function formatShare(share: number): string {
  return Number.isNaN(share) ? "NaN" : `${Math.floor(1000 * share) / 10}%`;
}

export function describeFigures({ maxAbsError, nmse, kl, top1 }: Figures): string {
  return `largest error ${formatFigure(maxAbsError)}, NMSE ${formatFigure(nmse)}, KL ${formatFigure(kl)}, top-1 ${formatShare(top1)}`;
}
