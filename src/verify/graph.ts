// For a format that stores its own forward pass: its engine must agree with our runtime on the same weights, for a
// prefill and for a step over the cache. The caches show the first layer that does not.

import type { Later, Session, Tally } from "../addon/session.js";
import { present, throwIfAborted } from "../base/errors.js";
import { computeThreadsOf } from "../convert/options.js";
import { type Checkpoint, roundsInputs } from "../formats/format.js";
import { paddingToken } from "../model/positions.js";
import { steadyLength } from "../model/rope.js";
import type { ModelSpec } from "../model/spec.js";
import { headOf } from "../runtime/adapter.js";
import { batchOf, type Examples, type Sequence } from "../runtime/batch.js";
import { Forward } from "../runtime/forward.js";
import { type Graph, withGraph } from "../runtime/graph.js";
import { type Activations, NativeOps } from "../runtime/native-ops.js";
import type { ScoreTerms } from "../runtime/ops.js";
import { encode } from "../runtime/pass.js";
import { brokenLimit, figuresOf } from "./figures.js";
import type { VerifyOptions } from "./options.js";
import type { GraphCheck, StepCheck } from "./result.js";
import { graphLimits, type Limits } from "./tolerance.js";

/** The engine gives all their logits at once. */
const MOST_TOKENS = 256;

/** Keeps what each layer would put into a cache. */
class CacheSpy extends NativeOps {
  readonly added = new Map<number, { key: Activations; value: Activations }>();

  override attend(
    q: Activations,
    key: Activations,
    value: Activations,
    layer: number,
    spec: ModelSpec,
    terms: ScoreTerms,
  ): Activations {
    this.added.set(layer, { key, value });
    return super.attend(q, key, value, layer, spec, terms);
  }
}

/** Null if no side is a graph. Of two that are, it gives the first that fails. */
export async function checkGraphs(
  session: Session,
  sides: readonly Checkpoint[],
  examples: Examples,
  options: VerifyOptions,
): Promise<GraphCheck | null> {
  let check: GraphCheck | null = null;
  for (const side of sides) {
    if (!side.openGraph || check?.ok === false) continue;
    check = await withGraph(side.openGraph(computeThreadsOf(options)), (graph) =>
      checkGraph(session, graph, side, examples, options),
    );
  }
  return check;
}

/** Tokens for which a prefill and a step compute the same as one pass. */
function tokensOf(sequence: Sequence, spec: ModelSpec): Sequence {
  // Beyond it, they would have different frequencies.
  const most = Math.max(2, Math.min(MOST_TOKENS, steadyLength(spec)));
  // A single token is repeated, so that there is a step to take.
  const tokens = sequence.length === 1 ? [...sequence, ...sequence] : sequence.slice(0, most);
  // Padding takes up a position only once it is in a cache.
  return tokens.map((token) => (token === paddingToken(spec) ? token + 1 : token));
}

async function checkGraph(
  session: Session,
  graph: Graph,
  side: Checkpoint,
  examples: Examples,
  options: VerifyOptions,
): Promise<GraphCheck> {
  const model = side.adapter();
  const [tokens, source] = [
    tokensOf(present(examples.sequences[0]), model.spec),
    examples.sources?.[0]?.slice(0, MOST_TOKENS),
  ];
  const { call, encoded } = await graph.start(source);
  const prefill = await call(tokens.slice(0, -1));
  const step = await prefill.next(tokens.slice(-1));
  throwIfAborted(options.signal);

  const batch = batchOf([tokens], source && [source]);
  const [ops, memory] = [new CacheSpy(session, batch), encode(session, model, batch)];
  const logits = ops.linear(new Forward(ops, model, "decoder", memory).hiddenStates(), headOf(model));
  const measure = (ours: Activations, ...theirs: Float32Array[]): Later<Tally> => {
    const joined = new Float32Array(ours.rows * ours.width);
    joined.set(present(theirs[0]));
    if (theirs[1]) joined.set(theirs[1], joined.length - theirs[1].length);
    return ops.measure(ours, { id: session.steps.constant(joined) });
  };
  const last = tokens.length - 1;
  const measured = [
    ...(memory && encoded ? [{ layer: null, op: "encoder.output", tally: measure(memory, encoded) }] : []),
    ...[...ops.added].flatMap(([layer, added]) =>
      (["key", "value"] as const).map((part) => ({
        layer,
        op: `cached ${part}s`,
        tally: measure(added[part], prefill.added(layer, part), step.added(layer, part)),
      })),
    ),
    { layer: null, op: "prefill", tally: measure(ops.rows(logits, 0, last), prefill.logits) },
    { layer: null, op: "cached step", tally: measure(ops.rows(logits, last, 1), step.logits) },
  ];
  await session.run(options, "run");

  const limits: Limits =
    options.tolerance === undefined
      ? graphLimits(graph.isHalf, model.spec.experts > 0, roundsInputs(side))
      : [["nmse", options.tolerance]];
  const steps = measured.map(({ layer, op, tally }): StepCheck => {
    const figures = figuresOf([tally()]);
    return {
      layer,
      op,
      ok: !brokenLimit({ ...figures, medianNmse: tally().medianError }, limits),
      ...figures,
    };
  });
  return { ok: steps.every(({ ok }) => ok), engine: graph.engine, tokens: tokens.length, steps };
}
