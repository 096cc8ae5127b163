// Runs the comparisons of weights, and looks for the causes of the first differences.

import type { Session } from "../addon/session.js";
import { mainDtype } from "../convert/summary.js";
import type { Checkpoint } from "../formats/format.js";
import { type Comparer, comparer } from "./bounds.js";
import { diagnose } from "./causes.js";
import { hasMoved, movementBetween } from "./movement.js";
import type { VerifyOptions } from "./options.js";
import type { Pair } from "./pairs.js";
import type { WeightCheck, WeightDifference } from "./result.js";
import { scaleDifferences } from "./scales.js";
import type { Side } from "./sides.js";
import { compareCopies, comparePair, type Finding, type PairFinding } from "./weights.js";

const MOST_DIAGNOSED = 8;

interface Weighing {
  readonly a: Checkpoint;
  readonly b: Checkpoint | undefined;
  readonly pairs: readonly Pair[];
  readonly origin: Side["origin"];
}

/** Without B there are no pairs, and only A's copies are compared. `noise` is the largest of any tensor. */
export async function checkWeights(
  session: Session,
  { a, b, pairs, origin }: Weighing,
  options: VerifyOptions,
  notices: string[],
): Promise<{ check: WeightCheck; noise: number }> {
  const compare = comparer(session, [a, b ?? a].map(mainDtype), origin);
  const movement = origin ? undefined : options.calibrated ? "rescaled" : movementBetween(a, b);
  const laterPairs = pairs.map((pair) => comparePair(compare, pair, b ?? a));
  const laterCopies = [...compareCopies(session, a, "A"), ...(b ? compareCopies(session, b, "B") : [])];
  await session.run(options, "compare");
  const [found, copies] = [laterPairs.map((later) => later()), laterCopies.map((later) => later())];

  const isTolerated = ({ difference }: Finding): boolean =>
    options.replicas === "first" && difference?.cause === "copies differ";
  const drifted = copies.filter(isTolerated);
  if (drifted[0])
    notices.push(
      `${drifted[0].difference?.detail} --replicas first accepts it, and ${drifted.length - 1} more.`,
    );
  const [moved, failed] = [
    found.filter((one) => hasMoved(one, movement)),
    found.filter((one) => one.difference && !hasMoved(one, movement)),
  ];
  if (!origin && !movement && failed.length > 0 && Boolean(a.quantization) !== Boolean(b?.quantization)) {
    notices.push(
      "If a method such as SmoothQuant or GPTQ moved these weights on purpose, --calibrated judges by execution.",
    );
  }
  const differences = [
    ...(await withCauses(session, compare, failed, pairs, options)),
    ...(b && origin !== "quantized" ? scaleDifferences(a, b, pairs) : []),
    ...copies.flatMap((copy) => (isTolerated(copy) ? [] : (copy.difference ?? []))),
  ];
  const passed = found.filter(({ difference }) => !difference);
  const exact = passed.filter(({ noise }) => noise === 0).length;
  return {
    check: {
      ok: differences.length === 0,
      tensors: pairs.length,
      exact,
      rounded: passed.length - exact,
      moved: moved.length,
      differences,
    },
    noise: [...passed, ...drifted].reduce((largest, { noise }) => Math.max(largest, noise), 0),
  };
}

async function withCauses(
  session: Session,
  compare: Comparer,
  failed: readonly PairFinding[],
  pairs: readonly Pair[],
  options: VerifyOptions,
): Promise<WeightDifference[]> {
  const diagnoses = failed
    .slice(0, MOST_DIAGNOSED)
    .map(({ pair, comparison, difference }) =>
      comparison && !difference?.cause ? diagnose(session, compare, pair, comparison, pairs) : undefined,
    );
  await session.run(options);
  return failed.flatMap(({ difference }, i) => {
    const diagnosis = diagnoses[i]?.();
    return difference && diagnosis
      ? { ...difference, cause: diagnosis.cause, detail: `${difference.detail} ${diagnosis.detail}` }
      : (difference ?? []);
  });
}
