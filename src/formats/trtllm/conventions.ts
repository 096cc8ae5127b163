// The quantized layouts of rank files, as TensorRT-LLM's loader takes them before it reorders anything for a GPU.
import type { DType } from "../../base/dtype.js";
import { type Convention, type Part, WHOLE } from "../../quant/convention.js";

const FLOATS: readonly DType[] = ["fp32", "bf16", "fp16"];
/** Older exporters had no FP8 type, and wrote the same bytes as I8. */
const E4M3_WEIGHT: Part = { suffix: ".weight", dtypes: ["fp8_e4m3", "int8"] };
const vector = (suffix: string): Part => ({ suffix, dtypes: FLOATS, form: "vector" });
const ACTIVATION_SCALE = { ...vector(".activation_scaling_factor"), shared: true };

/** By `quant_algo`. */
export const ALGORITHMS = {
  FP8: (): Convention => ({
    scheme: "fp8",
    recipe: "modelopt-fp8",
    code: "e4m3",
    packing: "rows",
    block: [WHOLE, WHOLE],
    codes: E4M3_WEIGHT,
    scales: vector(".weights_scaling_factor"),
    input: { ...ACTIVATION_SCALE, code: "e4m3" },
  }),
  FP8_PER_CHANNEL_PER_TOKEN: (): Convention => ({
    scheme: "fp8-channel",
    recipe: "trtllm-fp8",
    code: "e4m3",
    packing: "rows",
    block: [1, WHOLE],
    codes: E4M3_WEIGHT,
    scales: vector(".per_channel_scale"),
  }),
  // Stored codes would have to be in the order of one GPU's kernels.
  W8A16: (): Convention => ({
    scheme: "int8",
    atLoad: true,
    code: "int8",
    packing: "rows",
    block: [1, WHOLE],
    codes: { suffix: ".weight", dtypes: ["int8"] },
    scales: vector(".per_channel_scale"),
  }),
  W4A16_AWQ: (groupSize: number): Convention => ({
    scheme: "int4",
    recipe: "modelopt-int4",
    code: "int4",
    packing: "row pairs",
    block: [1, groupSize],
    codes: { suffix: ".weight", dtypes: ["int8"] },
    scales: { suffix: ".weights_scaling_factor", dtypes: FLOATS },
  }),
  NVFP4: (): Convention => ({
    scheme: "nvfp4",
    recipe: "modelopt-nvfp4",
    code: "e2m1",
    packing: "rows",
    block: [1, 16],
    codes: { suffix: ".weight", dtypes: ["uint8"] },
    scales: { suffix: ".weights_scaling_factor", dtypes: ["fp8_e4m3"] },
    global: vector(".weights_scaling_factor_2"),
    input: { ...ACTIVATION_SCALE, code: "e2m1" },
  }),
} as const;

/** Only a search on data gives scales for the columns, and `pre_quant_scale` in the config announces them. */
export function withColumnScales(convention: Convention, dtypes = FLOATS): Convention {
  const columns = { ...vector(".prequant_scaling_factor"), dtypes };
  return convention.scheme === "int4" ? { ...convention, calibrated: "rescaled", columns } : convention;
}

export const DEFAULT_GROUP_SIZE = 128;

export const algorithms = (groupSize: number): [name: string, convention: Convention][] =>
  Object.entries(ALGORITHMS).map(([name, make]) => [name, make(groupSize)]);

export const cacheScaleName = (localLayer: number, of: "kv" | "k" | "v"): string =>
  `transformer.layers.${localLayer}.attention.${of}_cache_scaling_factor`;
export const isCacheScale = (name: string): boolean => name.endsWith("_cache_scaling_factor");
