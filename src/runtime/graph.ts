// A model that carries its own forward pass, in an engine that is not ours.
import type { Sequence } from "./batch.js";

export interface GraphOutput {
  /** [tokens, vocabulary] */
  readonly logits: Float32Array;
  /** For each layer, what the tokens added to the cache, as [tokens, KV heads × head size]. Keys are rotated. */
  readonly keys: readonly Float32Array[];
  readonly values: readonly Float32Array[];
}

export interface Graph {
  /** The engine, and how the graph had to be changed for it, if it was. */
  readonly engine: string;
  /** Starts a sequence. Each call of the result takes its next tokens, over the cache of those before. */
  start(): (tokens: Sequence) => Promise<GraphOutput>;
  close(): Promise<void>;
}
