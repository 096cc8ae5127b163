// `Ops` that emit ONNX nodes. Products are in the model's type, and whatever is not linear is in FP32.
import { sum } from "../../base/collections.js";
import type { FloatType } from "../../base/dtype.js";
import { present } from "../../base/errors.js";
import type { GraphBuilder } from "../../containers/onnx/builder.js";
import type { Matrix } from "../../layout/matrix.js";
import type { ModelSpec } from "../../model/spec.js";
import type { Module, Norm, Ops } from "../../runtime/ops.js";
import { attend, rotate } from "./attention.js";
import { POSITIONS, TOKENS } from "./names.js";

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
    private readonly dtype: FloatType,
    private readonly holderOf: (matrix: Matrix) => Holder,
  ) {}

  lookup(table: Matrix, by: "token" | "position"): Value {
    const rows = this.g.op("Gather", [
      this.holderOf(table).value(this.g),
      this.g.reshape(by === "token" ? TOKENS : POSITIONS, [-1]),
    ]);
    return { name: this.g.cast(rows, table.dtype, this.dtype), width: table.cols };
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

  concat(parts: readonly Value[]): Value {
    return {
      name: this.g.op(
        "Concat",
        parts.map(({ name }) => name),
        { axis: 1 },
      ),
      width: sum(parts.map(({ width }) => width)),
    };
  }

  norm(x: Value, { weight, bias, epsilon: own }: Norm, spec: ModelSpec): Value {
    const { g } = this;
    const epsilon = own ?? spec.norm_epsilon;
    const affine = [weight, ...(bias ? [bias] : [])].map((matrix) => this.weight(matrix, "fp32"));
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

  activate(x: Value, factor: Value | undefined, { activation }: ModelSpec): Value {
    const { g } = this;
    const active = this.inFp32(x, (wide) =>
      activation === "silu"
        ? g.op("Mul", [wide, g.op("Sigmoid", [wide])])
        : g.op("Gelu", [wide], { approximate: activation === "gelu" ? "none" : "tanh" }),
    );
    return factor ? { ...x, name: g.op("Mul", [active.name, factor.name]) } : active;
  }

  rotate(x: Value, spec: ModelSpec): Value {
    return this.inFp32(x, (wide) => rotate(this.g, wide, x.width, spec));
  }

  attend(q: Value, k: Value, v: Value, layer: number, spec: ModelSpec): Value {
    return { ...q, name: attend(this.g, [q.name, k.name, v.name], layer, spec, this.dtype) };
  }

  route(logits: Value, { top_k: topK, renormalize }: ModelSpec): Routing {
    const { g } = this;
    const shares = g.op("Softmax", [g.cast(logits.name, this.dtype, "fp32")], { axis: 1 });
    const [top = "", choices = ""] = g.multiple("TopK", [shares, g.integers([topK])], { axis: 1 }, 2);
    const weights = renormalize ? g.op("Div", [top, g.op("ReduceSum", [top, g.integers([1])])]) : top;
    const scattered = g.op("ScatterElements", [g.op("Mul", [shares, g.floats(0)]), choices, weights], {
      axis: 1,
    });
    return g.unsqueeze(g.op("Transpose", [scattered]), 1);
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
