// How a format stores a quantized matrix: its codes, and the tensors beside them. One description serves reading and writing.
import type { Code, InputRounding, Packed, Packing, Recipe } from "../addon/packed.js";
import { byteSize, type DType } from "../base/dtype.js";

export const SCHEMES = ["fp8", "fp8-block", "fp8-channel", "int8", "int4", "nvfp4", "mxfp4"] as const;
export type Scheme = (typeof SCHEMES)[number];

export interface Part {
  /** What follows the module's name. */
  readonly suffix: string;
  /** The first is the one that is written. */
  readonly dtypes: readonly DType[];
  /** How its axes of size 1 are written: kept, all but one dropped, or all dropped. Any of these is read. */
  readonly form?: "matrix" | "vector" | "scalar";
  readonly optional?: boolean;
}

/** GPTQ nudges the weights that it quantizes. AWQ and smoothing rescale columns, and the norms or layers before them. */
export type Movement = "nudged" | "rescaled";

export interface Convention {
  /** One of `SCHEMES` where it is one, and else a name such as `gptq`. */
  readonly scheme: string;
  /** The suffix of the float tensor that it stands for. Default: `.weight`. */
  readonly replaces?: string;
  readonly code: Code;
  readonly packing: Packing;
  /** What shares a scale. Infinity is all of an axis. */
  readonly block: readonly [rows: number, cols: number];
  /** With `splitsRows`, each row of codes is stored as an axis of blocks and an axis of their bytes. */
  readonly codes: Part & { readonly splitsRows?: boolean };
  readonly scales: Part & { readonly transposed?: boolean; readonly divides?: boolean };
  /** Subtracted from each code, with `zeros`. */
  readonly zero?: number;
  readonly zeros?: Part & { readonly packing: NonNullable<Packed["zeros"]>["packing"] };
  readonly groups?: Part;
  readonly global?: Part & { readonly divides?: boolean };
  readonly columns?: Part;
  /** The scale of the layer's input. With `shared`, a stack of experts has one. */
  readonly input?: Part & {
    readonly code: InputRounding["code"];
    readonly divides?: boolean;
    readonly shared?: boolean;
  };
  /** [N, K], which padding to whole words hides. */
  readonly size?: Part;
  /** Its method moves weights on purpose, so they are not the nearest codes to the original's. */
  readonly calibrated?: Movement | undefined;
  /** The files hold float weights, and the engine's loader makes these codes from them. */
  readonly atLoad?: boolean;
  /** Absent if it is only read. */
  readonly recipe?: Recipe;
}

export const PART_NAMES = [
  "codes",
  "scales",
  "zeros",
  "groups",
  "global",
  "columns",
  "input",
  "size",
] as const;
export type PartName = (typeof PART_NAMES)[number];

export const WHOLE = Infinity;

export function bitsOf(code: Code): number {
  return code === "e4m3" || code.endsWith("8") ? 8 : 4;
}

function blockCounts({ block }: Convention, rows: number, cols: number): [number, number] {
  return [Math.max(1, Math.ceil(rows / block[0])), Math.max(1, Math.ceil(cols / block[1]))];
}

/** The shape of one part of an [N, K] matrix, in elements of `dtype`. */
export function partShape(
  convention: Convention,
  name: PartName,
  dtype: DType,
  rows: number,
  cols: number,
): number[] {
  const [down, across] = blockCounts(convention, rows, cols);
  const packed = (count: number): number =>
    Math.ceil((count * bitsOf(convention.code)) / 8 / byteSize(dtype, 1));
  switch (name) {
    case "codes":
      if (convention.codes.splitsRows) return [rows, across, packed(convention.block[1])];
      return {
        rows: [rows, packed(cols)],
        "row pairs": [packed(rows), cols],
        gptq: [packed(cols), rows],
        awq: [cols, packed(rows)],
      }[convention.packing];
    case "scales":
      return convention.scales.transposed ? [across, down] : [down, across];
    case "zeros":
      return convention.zeros?.packing === "gptq" || convention.zeros?.packing === "awq"
        ? [across, packed(rows)]
        : [convention.zeros?.packing === "int8" ? rows : packed(rows), across];
    case "groups":
    case "columns":
      return [cols];
    case "size":
      return [2];
    default:
      return [1];
  }
}

/** The [N, K] that codes of this shape have room for. */
export function capacityOf(
  { packing, code }: Convention,
  dtype: DType,
  [first = 0, ...rest]: readonly number[],
): [number, number] {
  const [second, each] = [rest.reduce((a, b) => a * b, 1), (8 * byteSize(dtype, 1)) / bitsOf(code)];
  const capacities: Record<Packing, [number, number]> = {
    rows: [first, second * each],
    "row pairs": [first * each, second],
    gptq: [second, first * each],
    awq: [second * each, first],
  };
  return capacities[packing];
}

/** Whether codes and scales mean the same in both, so that they can be copied from one to the other. */
export function sameEncoding(a: Convention, b: Convention): boolean {
  const meaning = ({ code, packing, block, zero = 0, zeros, global, scales }: Convention): string =>
    [
      code,
      packing,
      ...block,
      zero,
      Boolean(zeros),
      global ? Boolean(global.divides) : "none",
      Boolean(scales.transposed),
      Boolean(scales.divides),
    ].join();
  return meaning(a) === meaning(b);
}
