// Continues a sequence a token at a time, with a KV cache.
import type { Session } from "../addon/session.js";
import type { Supervision } from "../base/progress.js";
import { band } from "../layout/matrix.js";
import type { Adapter } from "./adapter.js";
import { batchOf, type Sequence } from "./batch.js";
import { Forward } from "./forward.js";
import { KvCache, NativeOps } from "./native-ops.js";

export interface Decoding extends Supervision {
  readonly prompt: Sequence;
  readonly count: number;
  readonly choose: (logits: Float64Array) => number;
}

export async function* decode(session: Session, model: Adapter, decoding: Decoding): AsyncGenerator<number> {
  const { prompt, count, choose } = decoding;
  const cache = new KvCache(session, prompt.length + count);
  const head = { weight: band(model.table("head"), 0, model.spec.vocab) };
  let batch = batchOf([prompt]);
  for (let made = 0; made < count; made++) {
    const ops = new NativeOps(session, batch, cache);
    const logits = session.readBuffer(
      ops.linear(ops.lastRow(new Forward(ops, model).hiddenStates()), head).id,
    );
    await session.run(decoding, made === 0 ? "run" : undefined);
    const token = choose(logits());
    yield token;
    batch = batchOf([[token]], prompt.length + made);
  }
}
