// RoPE and attention as plain nodes. TensorRT's own Attention operator takes no cache.
import type { FloatType } from "../../base/dtype.js";
import { present } from "../../base/errors.js";
import type { GraphBuilder } from "../../containers/onnx/builder.js";
import { ropeOf, stretchExponents } from "../../model/rope.js";
import { cachedDim, layerIs, type ModelSpec } from "../../model/spec.js";
import { type CachePart, MASK, POSITIONS, pastName, presentName, TOKENS } from "./names.js";

/** [batch, sequence, ...rest] */
export function unflatten(g: GraphBuilder, rest: readonly number[]): string {
  return g.op("Concat", [g.op("Shape", [TOKENS]), g.integers(rest)], { axis: 0 });
}

/** `x` is FP32, [tokens, heads × `rope_dim`]. */
export function rotate(g: GraphBuilder, x: string, width: number, spec: ModelSpec): string {
  const { rope_dim: size } = spec;
  const positions = g.cast(g.reshape(POSITIONS, [-1, 1, 1]), "int64", "fp32");
  const angles = g.op("Mul", [positions, frequencies(g, positions, spec)]);
  const both = g.op("Concat", [angles, angles], { axis: 2 });
  const { amplitude } = ropeOf(spec, 1);
  const cos = g.op("Mul", [g.op("Cos", [both]), g.floats(amplitude)]);
  const sin = g.op("Mul", [
    g.op("Sin", [both]),
    g.floats([-amplitude, amplitude].flatMap((factor) => Array(size / 2).fill(factor))),
  ]);

  const heads = g.reshape(x, [-1, width / size, size]);
  const [low, high] = g.multiple("Split", [heads, g.integers([size / 2, size / 2])], { axis: 2 }, 2);
  const swapped = g.op("Concat", [present(high), present(low)], { axis: 2 });
  return g.reshape(g.op("Add", [g.op("Mul", [heads, cos]), g.op("Mul", [swapped, sin])]), [-1, width]);
}

/** Dynamic scaling and LongRoPE follow the highest position of each call. */
function frequencies(g: GraphBuilder, positions: string, spec: ModelSpec): string {
  const plain = g.floats(ropeOf(spec, 1).frequencies);
  if (spec.rope_scaling !== "dynamic" && spec.rope_scaling !== "longrope") return plain;
  const length = g.op("Add", [g.op("ReduceMax", [positions, g.integers([0])]), g.floats(1)]);
  if (spec.rope_scaling === "longrope") {
    const { rope_original_context: original } = spec;
    return g.op("Where", [
      g.op("Greater", [length, g.floats(original)]),
      g.floats(ropeOf(spec, original + 1).frequencies),
      plain,
    ]);
  }
  const excess = g.op("Relu", [g.op("Sub", [length, g.floats(spec.context)])]);
  const stretch = g.op("Add", [
    g.op("Mul", [excess, g.floats(spec.rope_factor / spec.context)]),
    g.floats(1),
  ]);
  return g.op("Mul", [plain, g.op("Pow", [stretch, g.floats(stretchExponents(spec))])]);
}

/**
 * The query heads of a group become more rows of one head, [batch, KV heads, group × sequence, size], so keys and
 * values are never repeated. Q is scaled before the product, which could overflow FP16 otherwise.
 */
export function attend(
  g: GraphBuilder,
  { q, k, v, sinks }: Record<"q" | "k" | "v", string> & { sinks: string | undefined },
  layer: number,
  spec: ModelSpec,
  dtype: FloatType,
): string {
  const { heads, kv_heads: groups, head_dim: keySize } = spec;
  const valueSize = cachedDim(spec, "value");
  const byHead = (x: string, count: number, size: number): string =>
    g.op("Transpose", [g.op("Reshape", [x, unflatten(g, [count, size])])], { perm: [0, 2, 1, 3] });
  const withPast = (part: CachePart, x: string): string =>
    g.output(
      presentName(layer, part),
      "Concat",
      [pastName(layer, part), byHead(x, groups, cachedDim(spec, part))],
      { axis: 2 },
    );
  const regroup = (x: string, count: number, size: number): string =>
    heads === groups ? x : g.reshape(x, [0, count, -1, size]);

  const scaled = g.cast(
    g.op("Mul", [g.cast(q, dtype, "fp32"), g.floats(spec.attention_scale)]),
    "fp32",
    dtype,
  );
  const keys = g.op("Transpose", [withPast("key", k)], { perm: [0, 1, 3, 2] });
  const scores = g.cast(
    g.op("MatMul", [regroup(byHead(scaled, heads, keySize), groups, keySize), keys]),
    dtype,
    "fp32",
  );
  const penalty = mask(g, layerIs("windowed", spec, layer) ? spec.window : undefined, heads / groups);
  const masked = g.op("Add", [scores, penalty]);
  const shares = g.cast(
    sinks ? softmaxWithSinks(g, masked, sinks, spec) : g.op("Softmax", [masked], { axis: 3 }),
    "fp32",
    dtype,
  );
  const mixed = regroup(g.op("MatMul", [shares, withPast("value", v)]), heads, valueSize);
  return g.reshape(g.op("Transpose", [mixed], { perm: [0, 2, 1, 3] }), [-1, heads * valueSize]);
}

/** `sinks` is [heads]. Each joins the sum of its head's rows, and gets no share. */
function softmaxWithSinks(g: GraphBuilder, scores: string, sinks: string, { heads }: ModelSpec): string {
  const shape = g.op("Shape", [scores]);
  const byHead = g.op("Reshape", [
    scores,
    g.op("Concat", [g.integers([0, heads, -1]), g.op("Gather", [shape, g.integers([3])])], { axis: 0 }),
  ]);
  const sink = g.reshape(sinks, [heads, 1, 1]);
  const peak = g.op("Max", [g.op("ReduceMax", [byHead, g.integers([3])]), sink]);
  const [weights = "", spent = ""] = [byHead, sink].map((x) => g.op("Exp", [g.op("Sub", [x, peak])]));
  const total = g.op("Add", [g.op("ReduceSum", [weights, g.integers([3])]), spent]);
  return g.op("Reshape", [g.op("Div", [weights, total]), shape]);
}

/** Finite, so that a padding token, which sees no key, gets no NaN that its key could pass on. */
const HIDDEN = -1e30;

/** What is added to the scores: [batch, 1, copies × sequence, keys]. The queries are the last of the keys. */
function mask(g: GraphBuilder, window: number | undefined, copies: number): string {
  const [zero, one] = [g.integers(0), g.integers(1)];
  const lengthOf = (input: string): string => g.op("Gather", [g.op("Shape", [input]), one]);
  const total = lengthOf(MASK);
  const keys = g.op("Range", [zero, total, one]);
  const own = g.op("Range", [g.op("Sub", [total, lengthOf(TOKENS)]), total, one]);
  const queries = g.unsqueeze(copies === 1 ? own : g.op("Concat", Array(copies).fill(own), { axis: 0 }), 1);

  const causal = g.op("LessOrEqual", [keys, queries]);
  const near =
    window === undefined
      ? causal
      : g.op("And", [causal, g.op("Less", [g.op("Sub", [queries, keys]), g.integers(window)])]);
  const real = g.unsqueeze(g.op("Greater", [MASK, zero]), 1, 2);
  return g.op("Where", [g.op("And", [real, near]), g.floats(0), g.floats(HIDDEN)]);
}
