// RoPE and attention as plain nodes. TensorRT's own Attention operator takes no cache.
import type { FloatType } from "../../base/dtype.js";
import { present } from "../../base/errors.js";
import type { GraphBuilder } from "../../containers/onnx/builder.js";
import { relativeBuckets } from "../../model/positions.js";
import { ropeOf, stretchExponents } from "../../model/rope.js";
import { cachedDim, type ModelSpec } from "../../model/spec.js";
import { unflatten } from "./frame.js";
import { POSITIONS, TOKENS } from "./names.js";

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

/** From [tokens, count × size] to [batch, count, sequence, size]. */
export function byHead(g: GraphBuilder, x: string, count: number, size: number, like = TOKENS): string {
  return g.op("Transpose", [g.op("Reshape", [x, unflatten(g, [count, size], like)])], { perm: [0, 2, 1, 3] });
}

/** T5's bias. `table` is FP32, [buckets, heads], and `behind` [sequence, keys]. */
export function relativeBias(
  g: GraphBuilder,
  table: string,
  behind: string,
  spec: ModelSpec,
  isCausal: boolean,
): string {
  const reach = spec.relative_distance;
  const clipped = g.op("Max", [g.op("Min", [behind, g.integers(reach)]), g.integers(-reach)]);
  const buckets = g.op("Gather", [
    g.integers(relativeBuckets(spec, isCausal)),
    g.op("Sub", [g.integers(reach), clipped]),
  ]);
  return g.reshape(g.op("Transpose", [g.op("Gather", [table, buckets])], { perm: [2, 0, 1] }), [
    spec.kv_heads,
    -1,
    0,
  ]);
}

/** `keys` and `values` are by head, and `penalty` is added to the scores. */
type Operands = Record<"q" | "keys" | "values" | "penalty", string> & { readonly sinks?: string | undefined };

/**
 * The query heads of a group become more rows of one head, [batch, KV heads, group × sequence, size], so keys and
 * values are never repeated. Q is scaled before the product, which could overflow FP16 otherwise.
 */
export function attend(
  g: GraphBuilder,
  { q, keys, values, penalty, sinks }: Operands,
  spec: ModelSpec,
  dtype: FloatType,
): string {
  const { heads, kv_heads: groups, head_dim: keySize } = spec;
  const valueSize = cachedDim(spec, "value");
  const regroup = (x: string, count: number, size: number): string =>
    heads === groups ? x : g.reshape(x, [0, count, -1, size]);

  const scaled = g.cast(
    g.op("Mul", [g.cast(q, dtype, "fp32"), g.floats(spec.attention_scale)]),
    "fp32",
    dtype,
  );
  const columns = g.op("Transpose", [keys], { perm: [0, 1, 3, 2] });
  const scores = g.cast(
    g.op("MatMul", [regroup(byHead(g, scaled, heads, keySize), groups, keySize), columns]),
    dtype,
    "fp32",
  );
  const masked = g.op("Add", [scores, penalty]);
  const shares = g.cast(
    sinks ? softmaxWithSinks(g, masked, sinks, spec) : g.op("Softmax", [masked], { axis: 3 }),
    "fp32",
    dtype,
  );
  const mixed = regroup(g.op("MatMul", [shares, values]), heads, valueSize);
  return g.reshape(g.op("Transpose", [mixed], { perm: [0, 2, 1, 3] }), [-1, heads * valueSize]);
}

/** `sinks` is [heads]. Each joins the sum of its head's rows, and gets no share. */
function softmaxWithSinks(g: GraphBuilder, scores: string, sinks: string, { heads }: ModelSpec): string {
  const shape = g.op("Shape", [scores]);
  const ofHeads = g.op("Reshape", [
    scores,
    g.op("Concat", [g.integers([0, heads, -1]), g.op("Gather", [shape, g.integers([3])])], { axis: 0 }),
  ]);
  const sink = g.reshape(sinks, [heads, 1, 1]);
  const peak = g.op("Max", [g.op("ReduceMax", [ofHeads, g.integers([3])]), sink]);
  const [weights = "", spent = ""] = [ofHeads, sink].map((x) => g.op("Exp", [g.op("Sub", [x, peak])]));
  const total = g.op("Add", [g.op("ReduceSum", [weights, g.integers([3])]), spent]);
  return g.op("Reshape", [g.op("Div", [weights, total]), shape]);
}
