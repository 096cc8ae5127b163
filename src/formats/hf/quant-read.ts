// From a folder's quantization config to the conventions that its tensors may follow.
import { groupBy } from "../../base/collections.js";
import { refuseIfAny, ShardsmithError } from "../../base/errors.js";
import { type Config, isConfig, isCount, isCountList, type Value } from "../../base/values.js";
import type { StoredTensor } from "../../layout/storage.js";
import { type Convention, WHOLE } from "../../quant/convention.js";
import { foldPacked } from "../../quant/fold.js";
import type { Quantization } from "../../quant/module.js";
import { assetJson } from "../assets.js";
import type { QuantizationFiles } from "../format.js";
import { AWQ_FILE, GPTQ_FILE, MODELOPT_FILE } from "../hf-config.js";
import { awq, blockFp8, compressedTensors, fusedBlockFp8, gptq, MODELOPT, MXFP4 } from "./conventions.js";

const unread = (cause: string): ShardsmithError =>
  new ShardsmithError("unsupported", `This quantized checkpoint cannot be read: ${cause}.`);
const objectAt = (value: Value | undefined): Config => (isConfig(value) ? value : {});

function oneOf<const T extends Value>(config: Config, key: string, allowed: readonly T[], fallback?: T): T {
  const stated = config[key] ?? fallback;
  const value = typeof stated === "string" ? stated.toLowerCase() : stated;
  if (allowed.includes(value as T)) return value as T;
  throw unread(
    `its ${key} is ${JSON.stringify(stated ?? null)}, and only ${allowed.join(", ")} ${allowed.length > 1 ? "are" : "is"} known`,
  );
}

/** -1 makes a whole row one group. */
function groupSizeOf(size: Value | undefined): number {
  if (size === -1) return WHOLE;
  if (isCount(size) && size > 0) return size;
  throw unread(`its group_size is ${JSON.stringify(size ?? null)}`);
}

function blockOf(size: Value | undefined): Convention["block"] {
  const [rows, cols, ...rest] = isCountList(size) ? size : [];
  if (rows && cols && rest.length === 0) return [rows, cols];
  throw unread(`its block size is ${JSON.stringify(size ?? null)}, which should be two whole numbers`);
}

const METHODS: Readonly<Record<string, (config: Config) => Convention[]>> = {
  fp8(config) {
    const block =
      config.weight_block_size === null
        ? ([WHOLE, WHOLE] as const)
        : blockOf(config.weight_block_size ?? [128, 128]);
    // vLLM's own checkpoints name this method too, with ModelOpt's tensors and no block size.
    return [
      blockFp8(block),
      fusedBlockFp8(block),
      ...(config.weight_block_size ? [] : [modelOpt("FP8", config)]),
    ];
  },
  modelopt(config) {
    const stated = { ...config, ...objectAt(config.quantization) };
    const layers =
      stated.quant_algo === "MIXED_PRECISION"
        ? Object.values(objectAt(stated.quantized_layers)).map(objectAt)
        : [stated];
    const kinds = groupBy(layers, ({ quant_algo, group_size }) => `${quant_algo} ${group_size}`);
    return [...kinds.values()].flatMap(([layer]) =>
      layer?.quant_algo == null ? [] : [modelOpt(String(layer.quant_algo), layer)],
    );
  },
  "compressed-tensors"(config) {
    if (Object.keys(objectAt(config.transform_config)).length > 0)
      throw unread("its transform_config rotates the activations");
    oneOf(objectAt(config.sparsity_config), "format", ["dense"], "dense");
    return Object.values(objectAt(config.config_groups))
      .map(objectAt)
      .filter(({ weights }) => weights)
      .map((group) => compressedGroup(group, config));
  },
  gptq(config) {
    const format = oneOf(
      { format: config.checkpoint_format ?? config.format },
      "format",
      ["gptq", "gptq_v2"],
      "gptq",
    );
    if (Object.keys(objectAt(config.dynamic)).length > 0)
      throw unread("its `dynamic` gives modules settings of their own");
    return [
      withGroups(
        gptq(oneOf(config, "bits", [4, 8]), groupSizeOf(config.group_size), format === "gptq" ? 1 : 2),
        config.desc_act === true,
      ),
    ];
  },
  awq(config) {
    oneOf({ bits: config.bits ?? config.w_bit }, "bits", [4]);
    oneOf({ version: config.version ?? config.format }, "version", ["gemm"], "gemm");
    oneOf(config, "zero_point", [true], true);
    return [awq(groupSizeOf(config.group_size ?? config.q_group_size))];
  },
  mxfp4: () => [MXFP4],
};

/** Without its g_idx, a reordered matrix would decode with the wrong groups' scales. */
function withGroups(convention: Convention, isReordered: boolean): Convention {
  const { groups, block } = convention;
  return groups && isReordered && block[1] !== WHOLE
    ? { ...convention, groups: { ...groups, optional: false } }
    : convention;
}

function modelOpt(algorithm: string, config: Config): Convention {
  const make = Object.hasOwn(MODELOPT, algorithm) ? MODELOPT[algorithm] : undefined;
  if (make) return make(groupSizeOf(config.group_size ?? 128));
  throw unread(`its quant_algo is ${algorithm}, and only ${Object.keys(MODELOPT).join(", ")} are known`);
}

function compressedGroup(group: Config, outer: Config): Convention {
  const [weights, inputs] = [objectAt(group.weights), objectAt(group.input_activations)];
  const formats = [
    "float-quantized",
    "int-quantized",
    "naive-quantized",
    "pack-quantized",
    "nvfp4-pack-quantized",
    "mxfp4-pack-quantized",
  ] as const;
  const format = oneOf({ format: group.format ?? outer.format }, "format", formats);
  const strategy = oneOf(
    weights,
    "strategy",
    ["tensor", "channel", "group", "tensor_group", "block"],
    weights.group_size ? "group" : "tensor",
  );
  const [type, bits] = [
    oneOf(weights, "type", ["int", "float"], "int"),
    oneOf(weights, "num_bits", [4, 8], 8),
  ];
  const symmetric = oneOf(
    weights,
    "symmetric",
    type === "int" && strategy !== "tensor" && strategy !== "block" ? [true, false] : [true],
    true,
  );
  const block: Convention["block"] =
    strategy === "block"
      ? blockOf(weights.block_structure)
      : strategy === "tensor"
        ? [WHOLE, WHOLE]
        : [1, strategy === "channel" ? WHOLE : groupSizeOf(weights.group_size)];
  const convention = compressedTensors({
    type,
    bits,
    block,
    inWords: format === "pack-quantized",
    symmetric,
    dtype: "fp32",
  });
  const isStatic = group.input_activations != null && inputs.dynamic !== true;
  if (isStatic) oneOf(inputs, "symmetric", [true], true);
  const isFp4 = inputs.num_bits === 4;
  const code = isFp4 ? "e2m1" : inputs.type === "float" ? "e4m3" : "int8";
  const input = {
    suffix: isFp4 ? ".input_global_scale" : ".input_scale",
    dtypes: ["fp32", "bf16", "fp16"],
    code,
    divides: isFp4,
  } as const;
  const isReordered = [true, "group", "dynamic"].some((order) => order === weights.actorder);
  return {
    ...withGroups(convention, isReordered),
    input: isStatic ? input : undefined,
    calibrated: weights.actorder ? "nudged" : undefined,
  };
}

/** config.json wins over the files in which older tools wrote the same. */
export async function conventionsOf({
  inline,
  beside: assets,
}: QuantizationFiles): Promise<Convention[] | undefined> {
  const beside = async (name: string, method: string): Promise<Config | undefined> => {
    const file = await assetJson(assets, name);
    return file && { ...file, quant_method: method };
  };
  const config =
    inline ??
    (await beside(MODELOPT_FILE, "modelopt")) ??
    (await beside(GPTQ_FILE, "gptq")) ??
    (await beside(AWQ_FILE, "awq"));
  if (config === undefined) return undefined;
  const stated = objectAt(config);
  const method = oneOf(
    stated,
    "quant_method",
    Object.keys(METHODS),
    stated.quant_algo === undefined ? undefined : "modelopt",
  );
  return METHODS[method]?.(stated);
}

const CACHE_SCALE = /\.(\d+)\..*\.([kv])_scale$/;

/** Gives the float tensors that stand for the stored ones. */
export function unpack(
  stored: readonly StoredTensor[],
  conventions: readonly Convention[] | undefined,
  isDropped: (name: string) => boolean,
): { tensors: readonly StoredTensor[]; quantization?: Quantization | undefined } {
  if (!conventions) return { tensors: stored };
  const isCacheScale = ({ name }: StoredTensor): boolean => CACHE_SCALE.test(name) && !isDropped(name);
  const { tensors, modules } = foldPacked(
    stored.filter((tensor) => !isCacheScale(tensor)),
    conventions,
    isDropped,
  );
  const layers = [...groupBy(stored.filter(isCacheScale), ({ name }) => Number(CACHE_SCALE.exec(name)?.[1]))];
  refuseIfAny(
    "tensor-mismatch",
    "The KV cache's scales are not whole:",
    layers.flatMap(([, [only, other]]) => (other ? [] : [`${only?.name} is alone.`])),
  );
  const cacheScales = new Map(
    layers.flatMap(([layer, scales]) => {
      const [key, value] = ["k_scale", "v_scale"].map((suffix) =>
        scales.find(({ name }) => name.endsWith(suffix)),
      );
      return key && value ? [[layer, { key, value }] as const] : [];
    }),
  );
  return {
    tensors,
    quantization: modules.length + cacheScales.size > 0 ? { modules, cacheScales } : undefined,
  };
}
