// The configs that tell a loader how a folder is quantized. Exclusions come from what is written.
import { formatJson } from "../../base/json.js";
import { packageVersion } from "../../base/package.js";
import type { Config } from "../../base/values.js";
import { bitsOf, type Convention, WHOLE } from "../../quant/convention.js";
import type { QuantizationFiles } from "../format.js";
import { MODELOPT_FILE } from "../hf-config.js";

/** `excluded` names every module with a matrix that stays in floats. */
export function quantizationFiles(
  convention: Convention,
  excluded: string[],
  hasCacheScales: boolean,
): QuantizationFiles {
  if (convention.recipe === "modelopt-mxfp4")
    return { inline: { modules_to_not_convert: excluded, quant_method: "mxfp4" }, beside: new Map() };
  if (convention.recipe === "transformers-fp8") {
    const inline = {
      quant_method: "fp8",
      fmt: "e4m3",
      activation_scheme: "dynamic",
      weight_block_size: [...convention.block],
      modules_to_not_convert: excluded,
    };
    return { inline, beside: new Map() };
  }
  return convention.recipe === "compressed-tensors"
    ? { inline: compressedTensorsConfig(convention, excluded), beside: new Map() }
    : modelOptFiles(convention, excluded, hasCacheScales);
}

function compressedTensorsConfig({ code, block, size }: Convention, ignore: string[]): Config {
  const isFloat = code === "e4m3";
  const format = isFloat ? "float-quantized" : size ? "pack-quantized" : "int-quantized";
  const common = { num_bits: bitsOf(code), type: isFloat ? "float" : "int", symmetric: true };
  const weights = {
    ...common,
    dynamic: false,
    ...(block[1] === WHOLE ? { strategy: "channel" } : { strategy: "group", group_size: block[1] }),
  };
  // FP8 products need FP8 inputs, which the engine scales token by token.
  const inputs = isFloat ? { ...common, dynamic: true, strategy: "token" } : null;
  const group = { targets: ["Linear"], format, weights, input_activations: inputs, output_activations: null };
  return {
    quant_method: "compressed-tensors",
    quantization_status: "compressed",
    format,
    config_groups: { group_0: group },
    ignore,
    kv_cache_scheme: null,
  };
}

function modelOptFiles(
  { code, block, input }: Convention,
  excluded: string[],
  hasCacheScales: boolean,
): QuantizationFiles {
  const algorithm = code === "e4m3" ? "FP8" : input ? "NVFP4" : "W4A16_NVFP4";
  const groupSize = block[1] === WHOLE ? {} : { group_size: block[1] };
  const numbers = { dynamic: false, num_bits: bitsOf(code), type: "float", ...groupSize };
  // Loaders tell the layout by the producer's name, so that stays ModelOpt's.
  const producer = { name: "modelopt", version: `shardsmith ${packageVersion()}` };
  const inline = {
    quant_method: "modelopt",
    quant_algo: algorithm,
    producer,
    ignore: excluded,
    ...groupSize,
    config_groups: {
      group_0: { targets: ["Linear"], weights: numbers, input_activations: input && numbers },
    },
    kv_cache_scheme: hasCacheScales ? { dynamic: false, num_bits: 8, type: "float" } : undefined,
  };
  const quantization = {
    quant_algo: algorithm,
    kv_cache_quant_algo: hasCacheScales ? "FP8" : null,
    exclude_modules: excluded,
    ...groupSize,
  };
  return { inline, beside: new Map([[MODELOPT_FILE, formatJson({ producer, quantization })]]) };
}
