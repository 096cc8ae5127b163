// Quantized matrices, as native/quant/ reads and writes them.
import type { FloatType } from "../base/dtype.js";
import type { FileRef, LocalFile } from "../io/files.js";
import type { Box } from "./transfer.js";

/** Where an array starts. `offset` is in bytes. */
export interface Place<F extends FileRef = LocalFile> {
  readonly file: F;
  readonly offset: number;
}

/** `int` codes are two's complement. Bit 3 of an E2M1 code is its sign, and E4M3 is the variant that ends at 448. */
export type Code = "e4m3" | "e2m1" | "int8" | "uint8" | "int4" | "uint4";

/**
 * How the codes of an [N, K] matrix lie in their file:
 * - `rows`: row by row, the earlier code in the low nibble. A row takes `pitch` bytes.
 * - `row pairs`: bytes [N / 2, K], with row 2n in the low nibble and row 2n + 1 in the high one.
 * - `gptq`: 32-bit words [K × bits / 32, N], each with consecutive codes along K, the first in its low bits.
 * - `awq`: 32-bit words [K, N / 8], whose nibbles from low to high are rows 0, 2, 4, 6, 1, 3, 5 and 7.
 */
export type Packing = "rows" | "row pairs" | "gptq" | "awq";

export type ScaleType = FloatType | "fp8_e4m3" | "fp8_e8m0";

/**
 * value[n][k] = (code - zero - zeros[block]) × (scales[block] × global) × columns[k], in FP32.
 * A block is `blockRows` × `blockCols`, and the last ones may be partial.
 */
export interface Packed {
  readonly kind: "packed";
  /**
   * `values`; or `reach`, how far rounding to the nearest code can have moved each value; or `scales`, for which
   * the derived matrix is scales × global, one for each block.
   */
  readonly gives: "values" | "reach" | "scales";
  /** Of the derived matrix. */
  readonly rows: number;
  readonly cols: number;
  readonly code: Code;
  readonly packing: Packing;
  readonly codes: Place & { readonly pitch: number };
  readonly blockRows: number;
  readonly blockCols: number;
  /** [row blocks, column blocks], or the transpose of that. With `divides`, their reciprocals are stored. */
  readonly scales: Place & {
    readonly dtype: ScaleType;
    readonly transposed: boolean;
    readonly divides?: boolean;
  };
  readonly zero: number;
  /**
   * One for each block, of the codes' width. Blocks are one row high.
   * - `gptq` and `awq`: words [column blocks, N × bits / 32], packed along N, in order and in AWQ's order.
   * - `words`: words [ceil(N × bits / 32), column blocks], packed along N, in order.
   * - `int8`: signed bytes [N, column blocks].
   */
  readonly zeros?: (Place & { readonly packing: "gptq" | "awq" | "words" | "int8" }) | undefined;
  /** 32-bit integers [K]: the column block of each column, under activation order. */
  readonly groups?: Place | undefined;
  /** One value. */
  readonly global?: (Place & { readonly dtype: FloatType; readonly divides: boolean }) | undefined;
  /** [K] */
  readonly columns?: (Place & { readonly dtype: FloatType }) | undefined;
}

/** Whose arithmetic finds the scales and the codes. Each is followed to the bit. */
export type Recipe =
  | "modelopt-fp8"
  | "modelopt-int4"
  | "modelopt-nvfp4"
  | "modelopt-mxfp4"
  | "transformers-fp8"
  | "compressed-tensors"
  | "trtllm-fp8"
  | "ctranslate2";

export interface Encoding {
  readonly recipe: Recipe;
  readonly code: Code;
  readonly packing: "rows" | "row pairs";
  readonly blockRows: number;
  readonly blockCols: number;
  readonly scaleType: ScaleType;
  /** The type in which the owner's code would hold the weights. They are rounded to it first. */
  readonly precision: FloatType;
  /** The scale of the whole tensor, for `modelopt-fp8` and `modelopt-nvfp4`. */
  readonly global: number;
}

/**
 * A box of the matrix, whose codes and scales go to dense arrays of their own. It starts on a block and on a byte.
 * Where a block is a whole row, a box of fewer columns gets that row's scale.
 */
export interface EncodeTarget extends Box {
  readonly codes: Place<FileRef>;
  /** Absent if the one scale is `global`. */
  readonly scales?: Place<FileRef> | undefined;
}

/** A stored scale for a layer's input, which is rounded to these codes before the product. */
export interface InputRounding {
  readonly code: "e4m3" | "int8" | "e2m1";
  /** With E2M1 it is the global scale, and each run of 16 values finds an E4M3 scale of its own, as in NVFP4. */
  readonly scale: number;
}
