// A model that carries its own forward pass, in an engine that is not ours.
import type { Sequence } from "./batch.js";

export interface GraphOutput {
  /** [tokens, vocabulary] */
  readonly logits: Float32Array;
  /** What the tokens added to a layer's cache, as [tokens, KV heads × head size]. Keys are rotated. */
  added(layer: number, part: "key" | "value"): Float32Array;
}

export interface Graph {
  /** The engine, and how the graph had to be changed for it, if it was. */
  readonly engine: string;
  /** Whether it rounds its activations to 16 bits. */
  readonly isHalf: boolean;
  /** Starts a sequence. Each call of the result takes its next tokens, over the cache of those before. */
  start(): (tokens: Sequence) => Promise<GraphOutput>;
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
