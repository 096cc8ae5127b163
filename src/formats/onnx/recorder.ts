// `Ops` that emit ONNX nodes. Products are in the model's type, and whatever is not linear is in FP32.
import { sum } from "../../base/collections.js";
import type { FloatType } from "../../base/dtype.js";
import { present } from "../../base/errors.js";
import type { GraphBuilder } from "../../containers/onnx/builder.js";
import type { Matrix } from "../../layout/matrix.js";
import { cachedDim, layerIs, type ModelSpec } from "../../model/spec.js";
import { stackOf } from "../../model/stacks.js";
import type { Module, Norm, Ops, ScoreTerms } from "../../runtime/ops.js";
import { attend, byHead, relativeBias, rotate } from "./attention.js";
import type { Frame } from "./frame.js";
import { type CachePart, SOURCE_MASK, TOKENS } from "./names.js";
import { route } from "./routing.js";

/** [batch × sequence, width]. Between dispatch and combine it is [experts, width, batch × sequence]. */
export interface Value {
  readonly name: string;
  readonly width: number;
}

/** The FP32 weight of each expert for each token, [experts, 1, tokens], which is 0 unless it is chosen. */
type Routing = string;

/** How a matrix gets into the graph. The experts of a layer share one. */
export interface Holder {
  readonly dtype: FloatType;
  value(g: GraphBuilder): string;
  /** The initializer of the FP8 scale for its input. */
  readonly inputScale?: string | undefined;
}

export class Recorder implements Ops<Value, Routing> {
  constructor(
    private readonly g: GraphBuilder,
    private readonly frame: Frame,
    private readonly dtype: FloatType,
    private readonly holderOf: (matrix: Matrix) => Holder,
  ) {}

  lookup(table: Matrix, by: "token" | "position", padding?: number): Value {
    const { g, frame } = this;
    const indices = g.reshape(by === "token" ? TOKENS : frame.positions(padding), [-1]);
    const name = g.cast(g.op("Gather", [this.holderOf(table).value(g), indices]), table.dtype, this.dtype);
    if (padding === undefined) return { name, width: table.cols };
    const isReal = g.cast(g.reshape(frame.isOtherThan(padding), [-1, 1]), "bool", this.dtype);
    return { name: g.op("Mul", [name, isReal]), width: table.cols };
  }

  linear(x: Value, { weight, bias }: Module): Value {
    const inputs = [this.rounded(x, weight), this.weight(weight), ...(bias ? [this.weight(bias)] : [])];
    return { name: this.g.op("Gemm", inputs, { transB: 1 }), width: weight.rows };
  }

  add(a: Value, b: Value): Value {
    return { ...a, name: this.g.op("Add", [a.name, b.name]) };
  }

  split(x: Value, widths: readonly number[], groups = 1): Value[] {
    const { g } = this;
    const pieces = g.multiple(
      "Split",
      [g.reshape(x.name, [-1, sum(widths)]), g.integers(widths)],
      { axis: 1 },
      widths.length,
    );
    return widths.map((width, i) => ({
      name: g.reshape(present(pieces[i]), [-1, groups * width]),
      width: groups * width,
    }));
  }

  concat(parts: readonly Value[], groups = 1): Value {
    const { g } = this;
    const width = sum(parts.map((part) => part.width));
    const runs = parts.map((part) =>
      groups === 1 ? part.name : g.reshape(part.name, [-1, part.width / groups]),
    );
    const joined = g.op("Concat", runs, { axis: 1 });
    return { name: groups === 1 ? joined : g.reshape(joined, [-1, width]), width };
  }

  scale(x: Value, factor: number): Value {
    return this.inFp32(x, (wide) => this.g.op("Mul", [wide, this.g.floats(factor)]));
  }

  gate(x: Value, score: Value): Value {
    const share = this.inFp32(score, (wide) => this.g.op("Sigmoid", [wide]));
    return { ...x, name: this.g.op("Mul", [x.name, share.name]) };
  }

  repeat(x: Value, times: number): Value {
    return this.concat(Array(times).fill(x));
  }

  norm(x: Value, { weight, bias, epsilon: own }: Norm, spec: ModelSpec): Value {
    const { g } = this;
    const epsilon = own ?? spec.norm_epsilon;
    const stored = this.weight(weight, "fp32");
    const affine = [
      spec.zero_centred ? g.op("Add", [stored, g.floats(1)]) : stored,
      ...(bias ? [this.weight(bias, "fp32")] : []),
    ];
    const normalize = (rows: string): string => {
      if (spec.norm === "layer")
        return g.op("LayerNormalization", [rows, ...affine], { axis: -1, epsilon: { float: epsilon } });
      const meanSquare = g.op("ReduceMean", [g.op("Pow", [rows, g.floats(2)]), g.integers([-1])]);
      return g.op("Mul", [
        g.op("Div", [rows, g.op("Sqrt", [g.op("Add", [meanSquare, g.floats(epsilon)])])]),
        present(affine[0]),
      ]);
    };
    return this.inFp32(x, (wide) =>
      weight.rows === x.width
        ? normalize(wide)
        : g.reshape(normalize(g.reshape(wide, [-1, weight.rows])), [-1, x.width]),
    );
  }

  activate(
    x: Value,
    factor: Value | undefined,
    { activation, glu_limit: limit, glu_offset: offset }: ModelSpec,
  ): Value {
    const { g } = this;
    const active = this.inFp32(x, (wide) => {
      const cut = limit === 0 ? wide : g.op("Min", [wide, g.floats(limit)]);
      if (activation === "relu") return g.op("Relu", [cut]);
      if (activation === "silu") return g.op("Mul", [cut, g.op("Sigmoid", [cut])]);
      if (activation === "quick_gelu")
        return g.op("Mul", [cut, g.op("Sigmoid", [g.op("Mul", [cut, g.floats(1.702)])])]);
      return g.op("Gelu", [cut], { approximate: activation === "gelu" ? "none" : "tanh" });
    });
    if (!factor) return active;
    const clamp = (wide: string): string =>
      limit === 0 ? wide : g.op("Max", [g.op("Min", [wide, g.floats(limit)]), g.floats(-limit)]);
    const linear =
      limit === 0 && offset === 0
        ? factor
        : this.inFp32(factor, (wide) => g.op("Add", [clamp(wide), g.floats(offset)]));
    return { ...x, name: g.op("Mul", [active.name, linear.name]) };
  }

  rotate(x: Value, spec: ModelSpec): Value {
    return this.inFp32(x, (wide) => rotate(this.g, wide, x.width, spec));
  }

  attend(
    q: Value,
    k: Value,
    v: Value,
    layer: number,
    spec: ModelSpec,
    { sinks, relative }: ScoreTerms,
  ): Value {
    const { g, frame } = this;
    const all = (part: CachePart, x: Value): string =>
      frame.withPast(layer, part, byHead(g, x.name, spec.kv_heads, cachedDim(spec, part)));
    const mask = frame.penalty(
      layerIs("windowed", spec, layer) ? spec.window : undefined,
      spec.heads / spec.kv_heads,
    );
    const isCausal = stackOf(spec, layer) === "decoder";
    const bias =
      relative && relativeBias(g, this.weight(relative, "fp32"), frame.distances(1), spec, isCausal);
    const operands = {
      q: q.name,
      keys: all("key", k),
      values: all("value", v),
      penalty: bias ? g.op("Add", [mask, bias]) : mask,
      sinks: sinks && this.weight(sinks, "fp32"),
    };
    return { name: attend(g, operands, spec, this.dtype), width: spec.heads * cachedDim(spec, "value") };
  }

  attendSource(q: Value, layer: number, spec: ModelSpec, project: (part: "k" | "v") => Value): Value {
    const { g, frame } = this;
    const all = (part: CachePart, name: "k" | "v"): string =>
      frame.ofSource(layer, part, () =>
        byHead(g, project(name).name, spec.kv_heads, spec.head_dim, SOURCE_MASK),
      );
    const operands = {
      q: q.name,
      keys: all("key", "k"),
      values: all("value", "v"),
      penalty: frame.sourcePenalty(),
    };
    return { ...q, name: attend(g, operands, spec, this.dtype) };
  }

  route(logits: Value, spec: ModelSpec, choiceBias: Matrix | undefined): Routing {
    const { g } = this;
    const weights = route(
      g,
      g.cast(logits.name, this.dtype, "fp32"),
      choiceBias && this.weight(choiceBias, "fp32"),
      spec,
    );
    return g.unsqueeze(g.op("Transpose", [weights]), 1);
  }

  /**
   * Every expert gets every token, since no shape may depend on the data. Tokens become columns, so that the
   * stacked weights are the left operand and need no transposing.
   */
  dispatch(x: Value): Value {
    return { ...x, name: this.g.unsqueeze(this.g.op("Transpose", [x.name]), 0) };
  }

  groupedLinear(x: Value, _routing: Routing, experts: readonly Module[]): Value {
    const { g } = this;
    const { weight, bias } = present(experts[0]);
    const product = g.op("MatMul", [this.weight(weight), this.rounded(x, weight)]);
    return {
      name: bias ? g.op("Add", [product, g.unsqueeze(this.weight(bias), 2)]) : product,
      width: weight.rows,
    };
  }

  /** An expert may overflow on a token that it was not meant for, and zero times that would be NaN. */
  combine(x: Value, routing: Routing): Value {
    const { g } = this;
    return this.inFp32(x, (wide) => {
      const chosen = g.op("Where", [
        g.op("Equal", [routing, g.floats(0)]),
        g.floats(0),
        g.op("Mul", [wide, routing]),
      ]);
      return g.op("Transpose", [g.op("ReduceSum", [chosen, g.integers([0])], { keepdims: 0 })]);
    });
  }

  private weight(matrix: Matrix, dtype = this.dtype): string {
    return this.g.cast(this.holderOf(matrix).value(this.g), matrix.dtype, dtype);
  }

  private rounded(x: Value, weight: Matrix): string {
    const [{ g }, { inputScale }] = [this, this.holderOf(weight)];
    if (inputScale === undefined) return x.name;
    return this.inFp32(x, (wide) =>
      g.op("DequantizeLinear", [
        g.op("QuantizeLinear", [wide, inputScale, g.bytes("fp8_e4m3", 0)]),
        inputScale,
      ]),
    ).name;
  }

  private inFp32(x: Value, compute: (wide: string) => string): Value {
    return { ...x, name: this.g.cast(compute(this.g.cast(x.name, this.dtype, "fp32")), "fp32", this.dtype) };
  }
}
