// From the `quantization` of config.json to float tensors that stand for each rank's codes and scales.
import { range, sum } from "../../base/collections.js";
import { isFloatType } from "../../base/dtype.js";
import { present, refuseIfAny, ShardsmithError } from "../../base/errors.js";
import { type Config, isConfig, isCount } from "../../base/values.js";
import { readNumberNow } from "../../io/numbers.js";
import type { StoredTensor } from "../../layout/storage.js";
import type { Convention } from "../../quant/convention.js";
import { foldPacked } from "../../quant/fold.js";
import type { Quantization } from "../../quant/module.js";
import { CONFIG_FILE } from "../assets.js";
import {
  ALGORITHMS,
  algorithms,
  cacheScaleName,
  DEFAULT_GROUP_SIZE,
  withColumnScales,
} from "./conventions.js";
import { rankFile } from "./files.js";
import type { Sharding } from "./ranks.js";

type Rank = readonly StoredTensor[];

export interface StatedScheme {
  readonly algorithm: string;
  readonly convention: Convention | undefined;
  readonly hasCacheScales: boolean;
}

const NONE = "NO_QUANT";
const UNREAD = "This quantized TensorRT-LLM checkpoint is not read. Convert the model that it was made from:";
const IN_KERNEL_ORDER = ["W4A16", "W4A16_GPTQ", "W8A16_GPTQ"];

export function schemeOf({ quantization }: Config, notices: string[]): StatedScheme {
  const stated = isConfig(quantization) ? quantization : {};
  const [algorithm, cache] = [String(stated.quant_algo ?? NONE), stated.kv_cache_quant_algo ?? NONE];
  const size = stated.group_size ?? DEFAULT_GROUP_SIZE;
  const groupSize = isCount(size) ? size : 0;
  const convention = new Map(algorithms(groupSize)).get(algorithm);
  const cause = IN_KERNEL_ORDER.includes(algorithm)
    ? "whose codes are in the order of one GPU's kernels"
    : `and only ${Object.keys(ALGORITHMS).join(", ")} are read`;
  refuseIfAny(
    "unsupported",
    UNREAD,
    [
      !convention && algorithm !== NONE && `quant_algo is ${algorithm} in ${CONFIG_FILE}, ${cause}.`,
      cache !== NONE && cache !== "FP8" && `kv_cache_quant_algo is ${cache}, and only FP8 is read.`,
      convention?.block[1] === 0 && `group_size is ${JSON.stringify(size)}, but should be 1 or more.`,
      convention?.scheme === "int4" &&
        stated.has_zero_point === true &&
        "has_zero_point is true, and only groups without one are read.",
    ].filter((problem) => problem !== false),
  );
  if (convention?.atLoad) {
    notices.push(
      `The weights are floats, which TensorRT-LLM quantizes to ${algorithm} as it loads them. Here they are run and ` +
        `converted unrounded, and an output is ${convention.scheme} only with --quantize ${convention.scheme}.`,
    );
  }
  if (convention && stated.clamp_val != null)
    notices.push("clamp_val, which limits the activations, is neither applied nor converted.");
  return {
    algorithm,
    convention: convention && stated.pre_quant_scale === true ? withColumnScales(convention) : convention,
    hasCacheScales: cache === "FP8",
  };
}

const CACHE_SCALE = /\.attention\.(kv|k|v)_cache_scaling_factor$/;

export function unpackRanks(
  stored: readonly Rank[],
  sharding: Sharding,
  { algorithm, convention, hasCacheScales }: StatedScheme,
  isDropped: (name: string) => boolean,
): { ranks: readonly Rank[]; quantization: Quantization | undefined } {
  const folded = stored.map((rank, index) => {
    const tensors = rank.filter(({ name }) => !(hasCacheScales && CACHE_SCALE.test(name)));
    if (!convention) return { tensors, modules: [] };
    refuseKernelOrder(tensors, convention, rankFile(index));
    return foldPacked(withoutIdleHeadScales(tensors), convention.atLoad ? [] : [convention], isDropped);
  });
  const modules = folded.flatMap((rank) => rank.modules);
  if (convention && !convention.atLoad && modules.length === 0) {
    throw new ShardsmithError(
      "tensor-mismatch",
      `quant_algo is ${algorithm} in ${CONFIG_FILE}, but no weight is stored so. --set quantization.quant_algo=null reads float weights.`,
    );
  }
  const cacheScales: Quantization["cacheScales"] = hasCacheScales
    ? cacheScalesOf(stored, sharding)
    : new Map();
  return {
    ranks: folded.map(({ tensors }) => tensors),
    quantization: modules.length + cacheScales.size > 0 ? { modules, cacheScales } : undefined,
  };
}

/** What a loaded model saves is reordered for its GPU, and nothing says for which. */
function refuseKernelOrder(tensors: Rank, { atLoad, packing, scales }: Convention, file: string): void {
  const names = new Set(tensors.map(({ name }) => name));
  const isReordered = ({ name, dtype }: StoredTensor): boolean => {
    if (!name.endsWith(".weight")) return name.endsWith("_interleaved");
    if (atLoad) return dtype === "int8";
    return (
      packing === "row pairs" && isFloatType(dtype) && names.has(name.replace(/\.weight$/, scales.suffix))
    );
  };
  refuseIfAny(
    "unsupported",
    UNREAD,
    tensors.filter(isReordered).map(({ name }) => `${file}: ${name} is in the order of one GPU's kernels.`),
  );
}

/** ModelOpt may write scales beside a head that it left in floats, and the loader discards them. */
function withoutIdleHeadScales(tensors: Rank): Rank {
  const isFloat = tensors.some(({ name, dtype }) => name === "lm_head.weight" && isFloatType(dtype));
  return tensors.filter(
    ({ name }) => !(isFloat && /^lm_head\.(weights|activation)_scaling_factor$/.test(name)),
  );
}

/** By the layer's number in the whole model. Where the TP ranks differ, the largest scale serves them all. */
function cacheScalesOf(
  ranks: readonly Rank[],
  { stages, layout: { tp } }: Sharding,
): Quantization["cacheScales"] {
  const byName = ranks.map((rank) => new Map(rank.map((tensor) => [tensor.name, tensor])));
  const scaleOf = (rank: number, local: number, part: "k" | "v"): StoredTensor => {
    const find = (of: "kv" | "k" | "v"): StoredTensor | undefined =>
      byName[rank]?.get(cacheScaleName(local, of));
    const found = find("k") && find("v") ? find(part) : find("kv");
    if (found) return found;
    throw new ShardsmithError(
      "tensor-mismatch",
      `${rankFile(rank)}: ${cacheScaleName(local, "kv")} is missing, but kv_cache_quant_algo is FP8.`,
    );
  };
  return new Map(
    stages.flatMap((count, stage) =>
      range(count).map((local) => {
        const of = (part: "k" | "v"): StoredTensor =>
          largest(range(tp, stage * tp).map((rank) => scaleOf(rank, local, part)));
        return [sum(stages.slice(0, stage)) + local, { key: of("k"), value: of("v") }] as const;
      }),
    ),
  );
}

function largest(scales: readonly StoredTensor[]): StoredTensor {
  const values = scales.map(({ name, dtype, shape, chunks }) => {
    const { file, offset } = present(chunks[0]);
    const isScalar = isFloatType(dtype) && shape.every((size) => size === 1);
    const value = isScalar ? readNumberNow(file, offset, dtype) : Number.NaN;
    if (Number.isFinite(value) && value > 0) return value;
    throw new ShardsmithError("damaged-file", `${file.name}: ${name} is not one finite number above 0.`);
  });
  return present(scales[values.indexOf(Math.max(...values))]);
}
