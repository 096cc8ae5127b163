import type { Session } from "../addon/session.js";
import { unique } from "../base/collections.js";
import { coded, refuseIfAny, ShardsmithError } from "../base/errors.js";
import { profiled } from "../base/profile.js";
import { checkOptions, flagOf } from "../base/rules.js";
import { plural } from "../base/text.js";
import { computeThreadsOf } from "../convert/options.js";
import { summarize } from "../convert/summary.js";
import { roundsInputs } from "../formats/format.js";
import { formatNamed } from "../formats/index.js";
import type { Adapter } from "../runtime/adapter.js";
import { withSession } from "../runtime/device.js";
import { verifyAlone } from "./alone.js";
import { checkBleu, readBleuTexts } from "./bleu-check.js";
import { checkConfig } from "./config.js";
import { firstDivergence } from "./divergence.js";
import { checkExecution } from "./execution.js";
import { expertParallelSize, LoadCounter } from "./experts.js";
import { checkGraphs } from "./graph.js";
import { inputFor } from "./input.js";
import { SEARCH_KEYS, VERIFY_RULES, type VerifyOptions } from "./options.js";
import { pairTensors } from "./pairs.js";
import { byStack } from "./places.js";
import { checkReference } from "./reference.js";
import { readReference } from "./reference-file.js";
import { reporting } from "./report/write.js";
import type { LoneVerification, Verification } from "./result.js";
import { openSides, type Side } from "./sides.js";
import { checkWeights } from "./weight-check.js";

/**
 * Compares the checkpoint `a` with the checkpoint `b`, with `options.reference`, or with both. With neither, it checks
 * that `a` is as it was written, complete and finite.
 * A difference gives a result whose `ok` is false. A check that cannot be made throws.
 */
export function verify(a: string, b: string, options?: VerifyOptions): Promise<Verification>;
export function verify(
  a: string,
  b: string | undefined,
  options: VerifyOptions & { readonly reference: string },
): Promise<Verification>;
export function verify(a: string, b?: string, options?: VerifyOptions): Promise<LoneVerification>;
export function verify(a: string, b?: string, options: VerifyOptions = {}): Promise<LoneVerification> {
  return coded(async () => {
    checkOptions(b === undefined ? { A: a } : { A: a, B: b }, options, VERIFY_RULES);
    const notices: string[] = [];
    const isAlone = b === undefined && options.reference === undefined;
    const device = options.device ?? (options.run === false || isAlone ? "cpu" : "auto");
    return profiled(options.profile, () =>
      reporting(
        options.report,
        async () => {
          refuseIfAny("bad-option", "The options do not go together:", conflicts(b !== undefined, options));
          return withSession(device, { threads: computeThreadsOf(options) }, notices, async (session) =>
            isAlone
              ? verifyAlone(session, a, options, notices)
              : compareSides(session, await openSides(a, b, options, notices), options, notices),
          );
        },
        (verification) => ({ verification }),
      ),
    );
  });
}

function conflicts(hasB: boolean, options: VerifyOptions): string[] {
  const given = (...keys: (keyof VerifyOptions)[]): string[] =>
    keys.filter((key) => options[key] !== undefined).map(flagOf);
  const input = given("prompt", "data", "tokens", "seed", "sourceLang", "bleu");
  const ofBleu = given("targets", "minBleu", ...SEARCH_KEYS.filter((key) => key !== "sourceLang"));
  if (!options.bleu && ofBleu.length > 0) return ofBleu.map((flag) => `${flag} is for --bleu.`);
  if (!hasB && options.reference === undefined) {
    return [...input, ...given("tolerance", "maxKl", "ep", "calibrated")].map(
      (flag) => `${flag} is for a comparison. Name a second checkpoint, or pass --reference FILE.`,
    );
  }
  return [
    ...(given("prompt", "data").length > 1 ? ["--prompt and --data both give the input. Pass one."] : []),
    ...(options.bleu && options.data === undefined
      ? ["--bleu needs --data FILE, with an input on each line."]
      : []),
    ...(hasB ? [] : input.map((flag) => `${flag} chooses the input of two models. A reference has its own.`)),
    ...(options.run === false
      ? [...input, ...given("reference", "tolerance", "maxKl", "ep")].map(
          (flag) => `${flag} needs a run, which --no-run leaves out.`,
        )
      : []),
  ];
}

/** All that can be refused is refused before the first weight is read. */
export async function compareSides(
  session: Session,
  [sideA, sideB]: readonly [Side, Side?],
  options: VerifyOptions,
  notices: string[],
): Promise<Verification> {
  const [a, b] = [sideA.checkpoint, sideB?.checkpoint];
  const pairs = b ? pairTensors(a, b) : [];
  const ep = expertParallelSize(b ? [a, b] : [a], options.ep);
  const [loads, referenceLoads] = [new LoadCounter(session), new LoadCounter(session)];
  const model = options.run === false ? undefined : adapterOf(sideA, false);
  const contest = model &&
    sideB && {
      a: model,
      b: adapterOf(sideB, false),
      deviants: [deviantOf(sideA), deviantOf(sideB)] as const,
      input: await inputFor(a, sideB.checkpoint, options, notices),
      loads,
    };
  const recorded = options.reference === undefined ? undefined : await readReference(options.reference, a);

  for (const { format } of model ? [a, b ?? a] : []) await formatNamed(format).requireEngine?.();
  const examples = contest?.input ?? recorded;
  const texts = b && options.bleu ? await readBleuTexts(a, b, options, notices) : undefined;

  const config = b ? await checkConfig(a, b) : null;
  const { check, noise } = await checkWeights(
    session,
    { a, b, pairs, origin: sideB?.origin },
    options,
    notices,
  );
  if (check.moved > 0 && !contest) {
    throw new ShardsmithError(
      "cannot-run",
      `A calibrated method moved ${plural(check.moved, "tensor")}, so only a run can judge them. Leave out --no-run.`,
    );
  }
  const checks = {
    manifest: null,
    completeness: null,
    config,
    weights: b || !check.ok ? check : null,
    execution: contest
      ? await checkExecution(session, contest, check.moved > 0 ? "moved" : noise, options)
      : null,
    graph: examples ? await checkGraphs(session, b ? [a, b] : [a], examples, options) : null,
    reference:
      model && recorded ? await checkReference(session, a, recorded, referenceLoads, options, notices) : null,
    bleu: b && texts ? await checkBleu(a, b, texts, options, notices) : null,
  };
  const describe = ({ path, checkpoint }: Side): Verification["a"] => ({ path, ...summarize(checkpoint) });
  return byStack(a.model.spec, {
    ok: Object.values(checks).every((one) => one === null || one.ok),
    a: describe(sideA),
    b: sideB ? describe(sideB) : null,
    device: session.device,
    ...checks,
    experts: loads.summary(ep) ?? referenceLoads.summary(ep),
    firstDivergence: firstDivergence(checks, a.model.spec),
    notices: unique(notices),
  });
}

function deviantOf(side: Side): Adapter | undefined {
  return side.checkpoint.deviations.some(({ isHonoured }) => !isHonoured) || roundsInputs(side.checkpoint)
    ? adapterOf(side, true)
    : undefined;
}

function adapterOf({ path, checkpoint }: Side, deviate: boolean): Adapter {
  try {
    return checkpoint.adapter(deviate);
  } catch (error) {
    if (!(error instanceof ShardsmithError)) throw error;
    throw new ShardsmithError(
      error.code,
      `${path}: ${error.message} --no-run compares configs and weights alone.`.split("\n"),
    );
  }
}
