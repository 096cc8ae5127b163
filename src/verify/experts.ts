// Where the router sent the tokens, and what that means for the ranks that hold the experts.
import type { Later, Session } from "../addon/session.js";
import { append, range, sum } from "../base/collections.js";
import { ShardsmithError } from "../base/errors.js";
import { abridge } from "../base/text.js";
import type { Checkpoint } from "../formats/format.js";
import type { Routing } from "../runtime/native-ops.js";
import type { ExpertLoad } from "./result.js";

export class LoadCounter {
  private readonly loads = new Map<number, { chosen: Later<Float64Array>; dropped: Later<number> }[]>();

  constructor(private readonly session: Session) {}

  count(layer: number, routing: Routing): Routing {
    const { session } = this;
    append(this.loads, layer, {
      chosen: session.readLoads(routing.id),
      dropped: session.countDropped(routing.id),
    });
    return routing;
  }

  /** Null for a model without experts. */
  summary(ep: number): ExpertLoad | null {
    const layers = [...this.loads].map(([layer, batches]) => {
      const counts = batches.map(({ chosen }) => chosen());
      const tokensPerExpert = range(counts[0]?.length ?? 0).map((expert) =>
        sum(counts.map((batch) => batch[expert] ?? 0)),
      );
      const unreached = tokensPerExpert.flatMap((tokens, expert) => (tokens === 0 ? [expert] : []));
      const dropped = sum(batches.map((batch) => batch.dropped())) / sum(tokensPerExpert);
      return { layer, tokensPerExpert, unreached, overload: overloadOf(tokensPerExpert, ep), dropped };
    });
    if (layers.length === 0) return null;
    const overloads = layers.map(({ overload }) => overload);
    const choices = layers.map(({ tokensPerExpert }) => sum(tokensPerExpert));
    return {
      ep,
      overload: { mean: sum(overloads) / layers.length, max: Math.max(...overloads) },
      dropped: sum(layers.map(({ dropped }, i) => dropped * (choices[i] ?? 0))) / sum(choices),
      layers,
    };
  }
}

function overloadOf(tokens: readonly number[], ep: number): number {
  const share = tokens.length / ep;
  const ranks = range(ep).map((rank) => sum(tokens.slice(rank * share, (rank + 1) * share)));
  return Math.max(...ranks) / (sum(tokens) / ep);
}

/** The size that was asked for, or else that of the last side which is split over experts. */
export function expertParallelSize(sides: readonly Checkpoint[], asked: number | undefined): number {
  const experts = sides[0]?.model.spec.experts ?? 0;
  if (asked === undefined)
    return sides.findLast(({ layout }) => layout.ep > 1 && experts % layout.ep === 0)?.layout.ep ?? 1;
  if (experts === 0 && asked > 1)
    throw new ShardsmithError("bad-option", `--ep ${asked} needs experts, and this model has none.`);
  if (experts % asked === 0) return asked;
  const sizes = abridge(
    range(experts, 1).filter((size) => experts % size === 0),
    12,
  );
  throw new ShardsmithError(
    "bad-option",
    `--ep ${asked} does not divide ${experts} experts. Sizes that work: ${sizes}.`,
  );
}
