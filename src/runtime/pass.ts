// A whole model on a native session.
import type { Session } from "../addon/session.js";
import type { Adapter } from "./adapter.js";
import type { Batch } from "./batch.js";
import { Forward, type Watch } from "./forward.js";
import { type Activations, NativeOps, type Routing } from "./native-ops.js";

/** The encoder's output for the batch's sources, if it has any. */
export function encode(
  session: Session,
  model: Adapter,
  { source }: Batch,
  watch?: Watch<Activations, Routing>,
): Activations | undefined {
  return source && new Forward(new NativeOps(session, source.batch), model, "encoder").hiddenStates(watch);
}
