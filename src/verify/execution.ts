// The third check: both models run. B runs twice, once on its own and once with A's value put in at every step,
// so that an error shows where it arises and nowhere else.
import type { Later, Session, Tally } from "../addon/session.js";
import { append, cached, groupBy, range, sum } from "../base/collections.js";
import { present } from "../base/errors.js";
import { roleIn } from "../model/roles.js";
import { layersOf, type Stack } from "../model/stacks.js";
import { type Adapter, headOf } from "../runtime/adapter.js";
import { type Batch, batchesOf, tokenCount } from "../runtime/batch.js";
import { Forward, type StepName } from "../runtime/forward.js";
import { type Activations, NativeOps, type Routing } from "../runtime/native-ops.js";
import type { LoadCounter } from "./experts.js";
import { figuresOf } from "./figures.js";
import type { Input } from "./input.js";
import type { VerifyOptions } from "./options.js";
import type { ExecutionCheck, Figures, LayerCheck, StepCheck } from "./result.js";
import { headSlices } from "./slices.js";
import { CALIBRATED_KL, EXACT_LOGITS, stepTolerance, UNRELATED } from "./tolerance.js";

export interface Contest {
  /** Both without their formats' deviations, so that every step is held to the same limit. */
  readonly a: Adapter;
  readonly b: Adapter;
  /** Each with them and with its activation scales, if it has either. These give the figures from end to end. */
  readonly deviants: readonly [Adapter | undefined, Adapter | undefined];
  readonly input: Input;
  readonly loads: LoadCounter;
}

/** `weightNoise` is the NMSE that rounding may have put into the weights, or "moved" if it was no rounding. */
export async function checkExecution(
  session: Session,
  contest: Contest,
  weightNoise: number | "moved",
  options: VerifyOptions,
): Promise<ExecutionCheck> {
  const trial = new Trial(session, contest, weightNoise === "moved");
  for (const batch of batchesOf(contest.input)) trial.record(batch);
  await session.run(options, "run");

  const routingFlips = sum(trial.flips.map((later) => later()));
  // Rounding grows through the layers, and one flipped choice of an expert changes a token's logits altogether.
  const isExact = weightNoise === 0 && routingFlips === 0 && !contest.deviants.some(Boolean);
  const tolerance =
    weightNoise === "moved"
      ? { step: options.tolerance ?? UNRELATED, logits: UNRELATED, kl: options.maxKl ?? CALIBRATED_KL }
      : {
          step: options.tolerance ?? stepTolerance(weightNoise),
          logits: isExact ? Math.max(EXACT_LOGITS, options.tolerance ?? 0) : null,
          kl: options.maxKl ?? null,
        };
  const steps = [...trial.steps.values()].map(({ layer, op, tallies }): StepCheck => {
    const figures = read(tallies);
    return { layer, op, ok: isWithin(figures.nmse, tolerance.step), ...figures };
  });
  const byLayer = groupBy(steps, ({ layer }) => layer);
  const layers = [...trial.outputs].map(
    ([layer, tallies]): LayerCheck => ({
      ...worstOf(present(byLayer.get(layer))),
      layer,
      endToEnd: read(tallies),
    }),
  );
  const logits = read(trial.logits);
  return {
    ok:
      steps.every(({ ok }) => ok) &&
      isWithin(logits.nmse, tolerance.logits) &&
      isWithin(logits.kl, tolerance.kl),
    input: contest.input.kind,
    tokens: tokenCount(contest.input.sequences),
    tolerance,
    steps,
    layers,
    logits,
    routingFlips,
  };
}

/** Even without a limit, a figure must be finite. */
const isWithin = (figure: number, limit: number | null): boolean => figure <= (limit ?? Number.MAX_VALUE);

const read = (tallies: readonly Later<Tally>[]): Figures => figuresOf(tallies.map((later) => later()));

function worstOf(steps: readonly StepCheck[]): StepCheck {
  return (
    steps.find(({ nmse }) => Number.isNaN(nmse)) ??
    steps.reduce((worst, step) => (step.nmse > worst.nmse ? step : worst))
  );
}

/** Rescaling moves a factor from one step into the next, and leaves the outputs of these as they were. */
const UNSCALED_STEPS: readonly StepName[] = [
  "attention.q",
  "attention.k",
  "attention.out",
  "cross.q",
  "cross.k",
  "cross.out",
  "router",
  "mlp",
  "experts",
  "shared",
];

type Pass = Forward<Activations, Routing>;

/** `x` is A's and guides the steps. `y` is B's on its own, and is compared with `goal`, which is `x` unless A deviates. */
type States = Record<"x" | "goal" | "y", Activations>;

/** Records the passes, and holds a tally from each batch for each thing that is compared. */
class Trial {
  readonly steps = new Map<string, { layer: number | null; op: string; tallies: Later<Tally>[] }>();
  readonly outputs = new Map<number, Later<Tally>[]>();
  readonly logits: Later<Tally>[] = [];
  readonly flips: Later<number>[] = [];

  constructor(
    private readonly session: Session,
    private readonly contest: Contest,
    private readonly mayBeRescaled: boolean,
  ) {}

  record(batch: Batch): void {
    const encoded = batch.source && this.recordStack(batch.source.batch, "encoder", undefined);
    const states = this.recordStack(batch, "decoder", encoded);
    const ops = new NativeOps(this.session, batch, { roundsInputs: false });
    this.recordAhead(ops, states.x);
    this.recordHead(ops, batch, states);
  }

  private recordStack(batch: Batch, stack: Stack, encoded: States | undefined): States {
    const { session, contest } = this;
    const [ops, rounding] = [
      new NativeOps(session, batch, { roundsInputs: false }),
      new NativeOps(session, batch),
    ];
    const [a, b] = [
      new Forward(ops, contest.a, stack, encoded?.x),
      new Forward(ops, contest.b, stack, encoded?.x),
    ];
    const [deviantA, deviantB] = contest.deviants;
    const freeA = deviantA && new Forward(rounding, deviantA, stack, encoded?.goal);
    const free = new Forward(deviantB ? rounding : ops, deviantB ?? contest.b, stack, encoded?.y);

    let [x, y] = [a.embed(), b.embed()];
    let goal = x;
    this.note(null, roleIn(stack, "embedding"), ops.measure(x, y));
    for (const layer of layersOf(contest.a.spec, stack)) {
      [x, y] = this.recordLayer(ops, layer, { a, b, free }, x, y);
      goal = freeA?.layer(goal, layer) ?? x;
      append(this.outputs, layer, ops.measure(goal, y));
    }
    const [ofA, ofB] = [a.finish(x), b.finish(x)];
    if (ofA !== x || ofB !== x) this.note(null, roleIn(stack, "final_norm"), ops.measure(ofA, ofB));
    return { x: ofA, goal: freeA?.finish(goal) ?? ofA, y: free.finish(y) };
  }

  /** Nothing follows from the layers for multi-token prediction, so both sides start each from A's state. */
  private recordAhead(ops: NativeOps, normed: Activations): void {
    const [a, b] = [new Forward(ops, this.contest.a), new Forward(ops, this.contest.b)];
    const [{ layers, mtp_layers }, other] = [this.contest.a.spec, this.contest.b.spec];
    let ahead = normed;
    for (const layer of range(layers === other.layers ? Math.min(mtp_layers, other.mtp_layers) : 0, layers)) {
      const [ofA, ofB] = this.recordLayer(ops, layer, { a, b, free: b }, ahead, ahead);
      append(this.outputs, layer, ops.measure(ofA, ofB));
      ahead = ofA;
    }
  }

  private recordLayer(
    ops: NativeOps,
    layer: number,
    { a, b, free }: Record<"a" | "b" | "free", Pass>,
    x: Activations,
    y: Activations,
  ): [Activations, Activations] {
    const values = new Map<StepName, Activations>();
    let routing: Routing | undefined;
    const nextX = a.layer(x, layer, {
      step: (name, value) => cached(values, name, () => value),
      routing: (route) => (routing = this.contest.loads.count(layer, route())),
    });
    b.layer(x, layer, {
      step: (name, value) => {
        const expected = this.mayBeRescaled && !UNSCALED_STEPS.includes(name) ? undefined : values.get(name);
        if (expected) this.note(layer, name, ops.measure(expected, value));
        return expected ?? value;
      },
      routing: (route) => route(routing),
    });
    const nextY = free.layer(y, layer, {
      step: (_name, value) => value,
      routing: (route) => {
        const own = route();
        this.flips.push(this.session.countFlips(present(routing).id, own.id));
        return own;
      },
    });
    return [nextX, nextY];
  }

  private recordHead(ops: NativeOps, batch: Batch, { x, goal, y }: States): void {
    const {
      session,
      contest: { a, b },
    } = this;
    const [guided, free] = [session.steps.tally(x.rows), session.steps.tally(x.rows)];
    for (const [row, rows] of headSlices(Math.min(a.spec.vocab, b.spec.vocab), batch)) {
      const slice = (model: Adapter, input: Activations): Activations =>
        ops.linear(input, headOf(model, row, rows));
      const expected = slice(a, x);
      session.steps.observe(guided, expected.id, slice(b, x).id);
      session.steps.observe(free, (goal === x ? expected : slice(a, goal)).id, slice(b, y).id);
    }
    this.note(null, "head", session.readTally(guided));
    this.logits.push(session.readTally(free));
  }

  private note(layer: number | null, op: string, tally: Later<Tally>): void {
    cached(this.steps, `${layer} ${op}`, () => ({ layer, op, tallies: [] })).tallies.push(tally);
  }
}
