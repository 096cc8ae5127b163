// What a forward pass is written against. An implementation knows the batch: its tokens, positions and cache.
import type { Matrix } from "../layout/matrix.js";
import type { ModelSpec } from "../model/spec.js";

/** The parameters of a linear layer, [out, in], or of a norm. */
export interface Module {
  readonly weight: Matrix;
  readonly bias?: Matrix | undefined;
}

export interface Norm extends Module {
  /** Where a framework does not use the spec's. */
  readonly epsilon?: number | undefined;
}

/** What joins the scaled scores of attention: a sink for each head, or T5's table of [buckets, heads]. */
export interface ScoreTerms {
  readonly sinks?: Matrix | undefined;
  readonly relative?: Matrix | undefined;
}

/** A `T` has a row of values for each token. */
export interface DenseOps<T> {
  /** The table's row for each token's id, or for its position. The token `padding` has none, and gets zeros. */
  lookup(table: Matrix, by: "token" | "position", padding?: number): T;
  linear(x: T, module: Module): T;
  add(a: T, b: T): T;
  /** Each row is `groups` runs, and each run has a piece of every width. Gives each piece from all runs. */
  split(x: T, widths: readonly number[], groups?: number): T[];
  /** The reverse of `split`: side by side within each of `groups` runs. */
  concat(parts: readonly T[], groups?: number): T;
}

/** An `R` says which experts each token goes to, and how much each counts. */
export interface Ops<T, R> extends DenseOps<T> {
  /** A weight that is narrower than a row applies to each head. */
  norm(x: T, module: Norm, spec: ModelSpec): T;
  scale(x: T, factor: number): T;
  /** Each row times the sigmoid of its one score. */
  gate(x: T, score: T): T;
  /** Each row, so many times side by side. */
  repeat(x: T, times: number): T;
  /** activation(x), times `factor` if there is one, with the spec's limit and offset. */
  activate(x: T, factor: T | undefined, spec: ModelSpec): T;
  /** A row is runs of `rope_dim` values, and each is turned. */
  rotate(x: T, spec: ModelSpec): T;
  /** In a decoder it is causal, over the sequence's earlier keys too, and within the layer's window. */
  attend(q: T, k: T, v: T, layer: number, spec: ModelSpec, terms: ScoreTerms): T;
  /** Over the encoder's output. `project` gives its keys and values, and is not called if a cache has them. */
  attendSource(q: T, layer: number, spec: ModelSpec, project: (part: "k" | "v") => T): T;

  /** With `like`, the choices are that routing's, and only their weights come from the logits. */
  route(logits: T, spec: ModelSpec, choiceBias: Matrix | undefined, like?: R): R;
  /** A row for each choice of each token, sorted by expert. */
  dispatch(x: T, routing: R): T;
  /** Multiplies each dispatched row by its own expert's matrix. */
  groupedLinear(x: T, routing: R, experts: readonly Module[]): T;
  /** The weighted sum of each token's dispatched rows. */
  combine(x: T, routing: R): T;
}
