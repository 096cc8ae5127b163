// Runs one model against the real framework's logits. Only this can show a wrong family mapping.
import type { Later, Session, Tally } from "../addon/session.js";
import type { FloatType } from "../base/dtype.js";
import { present } from "../base/errors.js";
import { mainDtype } from "../convert/summary.js";
import { type Checkpoint, roundsInputs } from "../formats/format.js";
import { band, crop } from "../layout/matrix.js";
import { type Adapter, headOf } from "../runtime/adapter.js";
import { type Batch, batchesOf } from "../runtime/batch.js";
import { Forward, type Watch } from "../runtime/forward.js";
import { type Activations, NativeOps, type Routing } from "../runtime/native-ops.js";
import { encode } from "../runtime/pass.js";
import { LoadCounter } from "./experts.js";
import { brokenLimit, describeFigures, figuresOf } from "./figures.js";
import type { VerifyOptions } from "./options.js";
import { malformed, type Reference } from "./reference-file.js";
import type { ReferenceCheck } from "./result.js";
import { headSlices } from "./slices.js";
import { fp32ReferenceLimits, halfReferenceLimits, type Limits } from "./tolerance.js";

interface Candidate {
  readonly model: Adapter;
  /** The type that most of its weights have. */
  readonly dtype: FloatType;
  readonly loads: LoadCounter;
}

/** A checkpoint that misses the usual limit only by its format's deviations passes, with a notice. */
export async function checkReference(
  session: Session,
  checkpoint: Checkpoint,
  reference: Reference,
  loads: LoadCounter,
  options: VerifyOptions,
  notices: string[],
): Promise<ReferenceCheck> {
  // A framework that applies activation scales rounds other values than we do.
  const dtype = roundsInputs(checkpoint) ? "bf16" : mainDtype(checkpoint);
  const asStored = await judge(session, { model: checkpoint.adapter(), dtype, loads }, reference, options);
  notices.push(...checkpoint.deviations.map(({ detail }) => detail));
  if (asStored.ok || checkpoint.deviations.length === 0 || options.tolerance !== undefined) return asStored;
  const faithful = await judge(
    session,
    { model: checkpoint.adapter(false), dtype, loads: new LoadCounter(session) },
    reference,
    options,
  );
  if (!faithful.ok) return asStored;
  notices.push(
    `The reference is met without the format's deviations. With them: ${describeFigures(asStored)}.`,
  );
  return faithful;
}

async function judge(
  session: Session,
  candidate: Candidate,
  reference: Reference,
  options: VerifyOptions,
): Promise<ReferenceCheck> {
  let tokens = 0;
  // Where a whole batch competes for the experts, it must be the batch that the framework ran.
  const budget = ["none", "sequence"].includes(candidate.model.spec.capacity_rule) ? undefined : Infinity;
  const later = batchesOf(reference, budget).map((batch) => {
    tokens += batch.tokens.length;
    return recordBatch(
      session,
      candidate,
      batch,
      band(reference.logits, tokens - batch.tokens.length, batch.tokens.length),
    );
  });
  await session.run(options, "run");

  const tallies = later.map((read) => read());
  const largest = (field: keyof Tally): number => Math.max(...tallies.map((tally) => tally[field]));
  if (Number.isNaN(largest("squaredSize")) || largest("largestSize") === Infinity) {
    throw malformed(reference.path, "has logits that are NaN or infinite");
  }
  const figures = { ...figuresOf(tallies), medianNmse: largest("medianError") };
  const isFull = candidate.dtype === "fp32" && reference.logits.dtype === "fp32";
  const usual = isFull
    ? fp32ReferenceLimits(largest("largestSize"))
    : halfReferenceLimits(candidate.model.spec.experts > 0);
  const [main] = present(usual[0]);
  const limits: Limits = options.tolerance === undefined ? usual : [[main, options.tolerance]];
  const broken = brokenLimit(
    figures,
    options.maxKl === undefined
      ? limits
      : [...limits.filter(([name]) => name !== "kl"), ["kl", options.maxKl]],
  );
  const [measure, tolerance] = broken ?? present(limits[0]);
  return { ok: !broken, path: reference.path, tokens, ...figures, measure, tolerance };
}

function recordBatch(
  session: Session,
  { model, loads }: Candidate,
  batch: Batch,
  logits: Reference["logits"],
): Later<Tally> {
  const ops = new NativeOps(session, batch);
  const watch: Watch<Activations, Routing> = (layer) => ({
    step: (_name, value) => value,
    routing: (route) => loads.count(layer, route()),
  });
  const hidden = new Forward(ops, model, "decoder", encode(session, model, batch, watch)).hiddenStates(watch);
  const tally = session.steps.tally(logits.rows);
  for (const [col, cols] of headSlices(logits.cols, batch)) {
    const ours = ops.linear(hidden, headOf(model, col, cols));
    session.steps.observe(
      tally,
      session.load(crop(logits, { row: 0, col, rows: logits.rows, cols })),
      ours.id,
    );
  }
  return session.readTally(tally);
}
