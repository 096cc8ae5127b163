// What one graph knows of its tokens: where they stand, which keys they see, and where those are cached.
import type { GraphBuilder } from "../../containers/onnx/builder.js";
import type { ModelSpec } from "../../model/spec.js";
import {
  type CachePart,
  cacheSuffix,
  type GraphKind,
  MASK,
  PAST,
  POSITIONS,
  PRESENT,
  SOURCE_MASK,
  TOKENS,
} from "./names.js";

/** Finite, so that a padding token, which sees no key, gets no NaN that its key could pass on. */
const HIDDEN = -1e30;

/** The size of one axis, as a scalar. */
function lengthOf(g: GraphBuilder, input: string, axis = 1): string {
  return g.op("Gather", [g.op("Shape", [input]), g.integers(axis)]);
}

/** [batch, sequence, ...rest], for the tokens that `like` has a value for. */
export function unflatten(g: GraphBuilder, rest: readonly number[], like = TOKENS): string {
  return g.op("Concat", [g.op("Shape", [like]), g.integers(rest)], { axis: 0 });
}

export class Frame {
  constructor(
    private readonly g: GraphBuilder,
    private readonly spec: ModelSpec,
    private readonly kind: GraphKind,
  ) {}

  /** [batch, sequence]. The token `padding` takes none up. */
  positions(padding: number | undefined): string {
    const { g } = this;
    if (this.kind === "whole") return POSITIONS;
    if (padding === undefined) return g.op("Expand", [this.queries(), g.op("Shape", [TOKENS])]);
    const counted = g.cast(this.isOtherThan(padding), "bool", "int64");
    return g.op("Add", [g.op("CumSum", [counted, g.integers(1)], { exclusive: 1 }), this.past()]);
  }

  isOtherThan(token: number): string {
    return this.g.op("Not", [this.g.op("Equal", [TOKENS, this.g.integers(token)])]);
  }

  /** The tokens' own keys or values, behind those of the cache. */
  withPast(layer: number, part: CachePart, own: string): string {
    const { g, kind } = this;
    if (kind === "encoder") return own;
    const suffix = cacheSuffix(this.spec, layer, part);
    return kind === "first"
      ? g.output(PRESENT + suffix, "Identity", [own])
      : g.output(PRESENT + suffix, "Concat", [PAST + suffix, own], { axis: 2 });
  }

  /** The source's keys or values, which only the first step computes. */
  ofSource(layer: number, part: CachePart, compute: () => string): string {
    const suffix = cacheSuffix(this.spec, layer, part, "encoder");
    return this.kind === "later" ? PAST + suffix : this.g.output(PRESENT + suffix, "Identity", [compute()]);
  }

  /** [copies × sequence, keys]: how far each key lies behind each query. */
  distances(copies: number): string {
    const { g } = this;
    const queries =
      copies === 1 ? this.queries() : g.op("Concat", Array(copies).fill(this.queries()), { axis: 0 });
    return g.op("Sub", [
      g.unsqueeze(queries, 1),
      g.op("Range", [g.integers(0), this.total(), g.integers(1)]),
    ]);
  }

  /** What is added to the scores, for [batch, KV heads, copies × sequence, keys]. */
  penalty(window: number | undefined, copies: number): string {
    const { g, kind } = this;
    if (kind === "encoder") return this.hiding(this.real(MASK));
    const behind = this.distances(copies);
    const causal = g.op("GreaterOrEqual", [behind, g.integers(0)]);
    const near =
      window === undefined ? causal : g.op("And", [causal, g.op("Less", [behind, g.integers(window)])]);
    return this.hiding(kind === "whole" ? g.op("And", [this.real(MASK), near]) : near);
  }

  sourcePenalty(): string {
    return this.hiding(this.real(SOURCE_MASK));
  }

  private real(mask: string): string {
    return this.g.unsqueeze(this.g.op("Greater", [mask, this.g.integers(0)]), 1, 2);
  }

  private hiding(seen: string): string {
    return this.g.op("Where", [seen, this.g.floats(0), this.g.floats(HIDDEN)]);
  }

  /** The queries are the last of the keys. */
  private queries(): string {
    return this.g.op("Range", [this.past(), this.total(), this.g.integers(1)]);
  }

  private total(): string {
    const { g } = this;
    return this.kind === "whole" ? lengthOf(g, MASK) : g.op("Add", [this.past(), lengthOf(g, TOKENS)]);
  }

  private past(): string {
    const { g, kind, spec } = this;
    if (kind === "whole") return g.op("Sub", [lengthOf(g, MASK), lengthOf(g, TOKENS)]);
    return kind === "later"
      ? lengthOf(g, PAST + cacheSuffix(spec, spec.encoder_layers, "key"), 2)
      : g.integers(0);
  }
}
