// The logits for a sequence's next token, over a KV cache.
import type { Session } from "../addon/session.js";
import type { Supervision } from "../base/progress.js";
import { band } from "../layout/matrix.js";
import type { ModelSpec } from "../model/spec.js";
import type { Adapter } from "./adapter.js";
import { batchOf, type Sequence } from "./batch.js";
import { Forward } from "./forward.js";
import type { Graph } from "./graph.js";
import { KvCache, NativeOps } from "./native-ops.js";

/** Takes a sequence's next tokens, and gives the logits that follow the last of them. */
export type Decoder = (tokens: Sequence) => Promise<Float64Array>;

/** `capacity` is the most tokens that it will be given in all. */
export function nativeDecoder(
  session: Session,
  model: Adapter,
  capacity: number,
  supervision: Supervision,
): Decoder {
  const cache = new KvCache(session, capacity);
  const head = { weight: band(model.table("head"), 0, model.spec.vocab) };
  let past = 0;
  return async (tokens) => {
    const ops = new NativeOps(session, batchOf([tokens], past), { cache });
    const last = ops.rows(new Forward(ops, model).hiddenStates(), tokens.length - 1, 1);
    const logits = session.readBuffer(ops.linear(last, head).id);
    await session.run(supervision, past === 0 ? "run" : undefined);
    past += tokens.length;
    return logits();
  };
}

/** LongRoPE changes every frequency once a sequence outgrows the original context, which outdates the cache. */
export function decoderFor(spec: ModelSpec, start: () => Decoder): Decoder {
  const limit = spec.rope_scaling === "longrope" ? spec.rope_original_context : Infinity;
  const seen: number[] = [];
  let decoder = start();
  return (tokens) => {
    const crosses = seen.length > 0 && seen.length <= limit && seen.length + tokens.length > limit;
    for (const token of tokens) seen.push(token);
    if (crosses) decoder = start();
    return decoder(crosses ? seen : tokens);
  };
}

export function graphDecoder(graph: Graph, vocab: number): Decoder {
  const call = graph.start();
  return async (tokens) => Float64Array.from((await call(tokens)).logits.subarray(-vocab));
}
