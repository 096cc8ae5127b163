// The quantized layouts of Hugging Face folders, by the tools that own them.
import type { DType, FloatType } from "../../base/dtype.js";
import { type Convention, type Part, WHOLE } from "../../quant/convention.js";
import type { Catalogue } from "../packer.js";

const FLOATS: readonly DType[] = ["fp32", "bf16", "fp16"];
const E4M3_WEIGHT: Part = { suffix: ".weight", dtypes: ["fp8_e4m3"] };
const scalar = (suffix: string): Part => ({ suffix, dtypes: FLOATS, form: "scalar" });
const inputScale = (code: "e4m3" | "e2m1" | "int8"): Convention["input"] => ({
  ...scalar(".input_scale"),
  code,
  optional: true,
});
const PRE_QUANT_SCALE: Part = { suffix: ".pre_quant_scale", dtypes: FLOATS, optional: true };

const MODELOPT_FP8: Convention = {
  scheme: "fp8",
  recipe: "modelopt-fp8",
  code: "e4m3",
  packing: "rows",
  block: [WHOLE, WHOLE],
  codes: E4M3_WEIGHT,
  scales: scalar(".weight_scale"),
  input: inputScale("e4m3"),
};

const MODELOPT_NVFP4: Convention = {
  scheme: "nvfp4",
  recipe: "modelopt-nvfp4",
  code: "e2m1",
  packing: "rows",
  block: [1, 16],
  codes: { suffix: ".weight", dtypes: ["uint8"] },
  scales: { suffix: ".weight_scale", dtypes: ["fp8_e4m3"] },
  global: scalar(".weight_scale_2"),
  columns: PRE_QUANT_SCALE,
  input: inputScale("e2m1"),
};

/** By `quant_algo`. */
export const MODELOPT: Readonly<Record<string, (groupSize: number) => Convention>> = {
  FP8: () => MODELOPT_FP8,
  NVFP4: () => MODELOPT_NVFP4,
  W4A16_NVFP4: () => MODELOPT_NVFP4,
  NVFP4_AWQ: () => ({ ...MODELOPT_NVFP4, calibrated: "rescaled" }),
  FP8_PER_CHANNEL_PER_TOKEN: () => ({ ...MODELOPT_FP8, scheme: "fp8-channel", block: [1, WHOLE] }),
  W4A16_AWQ: (groupSize) => ({
    scheme: "awq",
    calibrated: "rescaled",
    code: "int4",
    packing: "row pairs",
    block: [1, groupSize],
    codes: { suffix: ".weight", dtypes: ["uint8", "int8"] },
    scales: { suffix: ".weight_scale", dtypes: FLOATS },
    columns: PRE_QUANT_SCALE,
  }),
};

/** The scale multiplies, despite its name. */
export function blockFp8(block: Convention["block"]): Convention {
  return {
    scheme: block[0] === WHOLE ? "fp8" : "fp8-block",
    recipe: "transformers-fp8",
    code: "e4m3",
    packing: "rows",
    block,
    codes: E4M3_WEIGHT,
    scales: { suffix: ".weight_scale_inv", dtypes: [...FLOATS, "fp8_e8m0"] },
  };
}

/** transformers 5 keeps a layer's experts in bare parameters, whose scales have no dot in their suffix. */
export function fusedBlockFp8(block: Convention["block"]): Convention {
  const plain = blockFp8(block);
  return {
    ...plain,
    replaces: "",
    codes: { ...plain.codes, suffix: "" },
    scales: { ...plain.scales, suffix: "_scale_inv" },
  };
}

export const MXFP4: Convention = {
  scheme: "mxfp4",
  recipe: "modelopt-mxfp4",
  replaces: "",
  code: "e2m1",
  packing: "rows",
  block: [1, 32],
  codes: { suffix: "_blocks", dtypes: ["uint8"], splitsRows: true },
  scales: { suffix: "_scales", dtypes: ["uint8"] },
};

export interface CompressedTensors {
  readonly type: "float" | "int";
  readonly bits: 4 | 8;
  readonly block: Convention["block"];
  /** Integers in 32-bit words, each stored plus half its range. */
  readonly inWords: boolean;
  readonly symmetric: boolean;
  /** The type that scales are written in, which is the weights'. */
  readonly dtype: FloatType;
}

export function compressedTensors({
  type,
  bits,
  block,
  inWords,
  symmetric,
  dtype,
}: CompressedTensors): Convention {
  const scales = { suffix: ".weight_scale", dtypes: [dtype, ...FLOATS.filter((other) => other !== dtype)] };
  const common = { recipe: "compressed-tensors", packing: "rows", block, scales } as const;
  if (type === "float" && bits === 8) {
    return {
      ...common,
      scheme: block[0] === WHOLE ? "fp8" : block[0] === 1 ? "fp8-channel" : "fp8-block",
      code: "e4m3",
      codes: E4M3_WEIGHT,
    };
  }
  if (type === "float") {
    const codes = { suffix: ".weight_packed", dtypes: ["uint8"] } as const;
    if (block[1] === 32)
      return { ...common, scheme: "mxfp4", code: "e2m1", codes, scales: { ...scales, dtypes: ["uint8"] } };
    const global = { ...scalar(".weight_global_scale"), divides: true };
    return {
      ...common,
      scheme: "nvfp4",
      code: "e2m1",
      codes,
      scales: { ...scales, dtypes: ["fp8_e4m3"] },
      global,
    };
  }
  const zeros = symmetric
    ? undefined
    : ({
        suffix: ".weight_zero_point",
        dtypes: [inWords ? "int32" : "int8"],
        packing: inWords ? "words" : "int8",
      } as const);
  const integers = {
    ...common,
    scheme: `int${bits}`,
    zeros,
    groups: { suffix: ".weight_g_idx", dtypes: ["int32"], optional: true },
  } as const;
  if (!inWords) return { ...integers, code: "int8", codes: { suffix: ".weight", dtypes: ["int8"] } };
  return {
    ...integers,
    code: `uint${bits}`,
    codes: { suffix: ".weight_packed", dtypes: ["int32"] },
    zero: symmetric ? 2 ** (bits - 1) : 0,
    size: { suffix: ".weight_shape", dtypes: ["int64", "int32"] },
  };
}

/** The first format stores each zero point less 1. */
export function gptq(bits: 4 | 8, groupSize: number, version: 1 | 2): Convention {
  return {
    scheme: "gptq",
    calibrated: "nudged",
    code: `uint${bits}`,
    packing: "gptq",
    block: [1, groupSize],
    codes: { suffix: ".qweight", dtypes: ["int32"] },
    scales: { suffix: ".scales", dtypes: FLOATS, transposed: true },
    zero: version === 1 ? 1 : 0,
    zeros: { suffix: ".qzeros", dtypes: ["int32"], packing: "gptq" },
    groups: { suffix: ".g_idx", dtypes: ["int32"], optional: true },
  };
}

export function awq(groupSize: number): Convention {
  const { zeros, groups, ...shared } = gptq(4, groupSize, 2);
  return {
    ...shared,
    scheme: "awq",
    calibrated: "rescaled",
    packing: "awq",
    zeros: { suffix: ".qzeros", dtypes: ["int32"], packing: "awq" },
  };
}

const written = (dtype: FloatType, type: "float" | "int", bits: 4 | 8, cols: number): Convention =>
  compressedTensors({ type, bits, block: [1, cols], inWords: type === "int", symmetric: true, dtype });

/** For matrices that are modules of their own. */
export const CATALOGUE: Catalogue = {
  fp8: () => MODELOPT_FP8,
  "fp8-block": () => blockFp8([128, 128]),
  "fp8-channel": ({ scaleType }) => written(scaleType, "float", 8, WHOLE),
  // transformers loads integer experts only from words. Codes that are carried stay the signed bytes that they are.
  int8: ({ scheme, scaleType }) =>
    compressedTensors({
      type: "int",
      bits: 8,
      block: [1, WHOLE],
      inWords: scheme !== undefined,
      symmetric: true,
      dtype: scaleType,
    }),
  int4: ({ scaleType, groupSize }) => written(scaleType, "int", 4, groupSize),
  nvfp4: ({ hasRanges }) => (hasRanges ? MODELOPT_NVFP4 : { ...MODELOPT_NVFP4, input: undefined }),
};

/** For experts that are stacked in bare parameters, as [in, out]. */
export const STACKED_CATALOGUE: Catalogue = { mxfp4: () => MXFP4 };
