// Collects the nodes and the small constants of a graph. A value is its name.
import { cached, range } from "../../base/collections.js";
import { present } from "../../base/errors.js";
import {
  type Attribute,
  ELEMENT_TYPES,
  type ElementType,
  type Initializer,
  type Node,
  type ValueInfo,
} from "./proto.js";

/** A plain number is an integer. */
export type Attributes = Readonly<
  Record<string, number | string | readonly number[] | { readonly float: number }>
>;

/** `AttributeProto.AttributeType` */
const [FLOAT, INT, STRING, INTS] = [1, 2, 3, 7];

function attribute([name, value]: [string, Attributes[string]]): Attribute {
  if (typeof value === "number") return { name, type: INT, i: value };
  if (typeof value === "string") return { name, type: STRING, s: Buffer.from(value) };
  return "float" in value ? { name, type: FLOAT, f: value.float } : { name, type: INTS, ints: [...value] };
}

export function valueInfo(name: string, type: ElementType, shape: readonly (number | string)[]): ValueInfo {
  const dim = shape.map((size) => (typeof size === "number" ? { dimValue: size } : { dimParam: size }));
  return { name, type: { tensorType: { elemType: ELEMENT_TYPES[type], shape: { dim } } } };
}

export class GraphBuilder {
  readonly nodes: Node[] = [];
  readonly constants: Initializer[] = [];
  /** Put before the names of nodes, for people who look at the graph. */
  scope = "";
  private readonly known = new Map<string, readonly string[]>();

  /** `prefix` keeps its constants apart from those of a graph that it adds to. */
  constructor(private readonly prefix = "") {}

  /** A node that is there already is not added again, so tables and masks are computed once. */
  op(type: string, inputs: readonly string[], attributes: Attributes = {}): string {
    return present(this.multiple(type, inputs, attributes, 1)[0]);
  }

  multiple(
    type: string,
    inputs: readonly string[],
    attributes: Attributes,
    outputs: number,
  ): readonly string[] {
    return cached(this.known, JSON.stringify([type, inputs, attributes]), () =>
      this.add(type, inputs, attributes, (name) => range(outputs).map((i) => `${name}:${i}`)),
    );
  }

  /** A node whose value is one of the graph's outputs. */
  output(name: string, type: string, inputs: readonly string[], attributes: Attributes = {}): string {
    return present(this.add(type, inputs, attributes, () => [name])[0]);
  }

  cast(x: string, from: ElementType, to: ElementType): string {
    return from === to ? x : this.op("Cast", [x], { to: ELEMENT_TYPES[to] });
  }

  reshape(x: string, shape: readonly number[]): string {
    return this.op("Reshape", [x, this.integers(shape)]);
  }

  unsqueeze(x: string, ...axes: number[]): string {
    return this.op("Unsqueeze", [x, this.integers(axes)]);
  }

  /** A number gives a scalar, and a list a vector. */
  integers(values: number | readonly number[]): string {
    return this.constant("int64", values, BigInt64Array.from([values].flat(), BigInt));
  }

  floats(values: number | readonly number[]): string {
    return this.constant("fp32", values, Float32Array.from([values].flat()));
  }

  /** One byte for each value. */
  bytes(type: "int8" | "fp8_e4m3", values: number | readonly number[]): string {
    return this.constant(type, values, Int8Array.from([values].flat()));
  }

  private constant(
    type: ElementType,
    values: number | readonly number[],
    data: { buffer: ArrayBufferLike },
  ): string {
    const [name] = cached(this.known, JSON.stringify([type, values]), () => {
      const made = `${this.prefix}/constant_${this.constants.length}`;
      const dims = typeof values === "number" ? [] : [values.length];
      this.constants.push({
        name: made,
        dims,
        dataType: ELEMENT_TYPES[type],
        rawData: new Uint8Array(data.buffer),
      });
      return [made];
    });
    return present(name);
  }

  private add(
    opType: string,
    inputs: readonly string[],
    attributes: Attributes,
    outputsOf: (name: string) => string[],
  ): string[] {
    const name = `${this.scope}/${opType}_${this.nodes.length}`;
    const output = outputsOf(name);
    this.nodes.push({
      name,
      opType,
      input: [...inputs],
      output,
      attribute: Object.entries(attributes).map(attribute),
    });
    return output;
  }
}
