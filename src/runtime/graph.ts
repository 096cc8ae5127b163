// A model that carries its own forward pass, in an engine that is not ours.
import type { Sequence } from "./batch.js";

export interface GraphOutput {
  /** [tokens, vocabulary] */
  readonly logits: Float32Array;
  /** What the tokens added to a layer's cache, as [tokens, KV heads × head size]. Keys are rotated. */
  added(layer: number, part: "key" | "value"): Float32Array;
  /** Goes on from here, as often as it is called. */
  readonly next: GraphCall;
}

/** Takes a sequence's next tokens, over the cache of those before. */
export type GraphCall = (tokens: Sequence) => Promise<GraphOutput>;

export interface Graph {
  /** The engine, and how the graph had to be changed for it, if it was. */
  readonly engine: string;
  /** Whether it rounds its activations to 16 bits. */
  readonly isHalf: boolean;
  /** Starts a sequence. An encoder-decoder takes its source, and also gives the encoder's output. */
  start(source: Sequence | undefined): Promise<{ call: GraphCall; encoded?: Float32Array }>;
  close(): Promise<void>;
}

export async function withGraph<T>(opening: Promise<Graph>, use: (graph: Graph) => Promise<T>): Promise<T> {
  const graph = await opening;
  try {
    return await use(graph);
  } finally {
    await graph.close();
  }
}
