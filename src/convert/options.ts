// The options of the library and the command line, which have the same names, and their checks.

import { availableParallelism } from "node:os";
import { FLOAT_TYPES, type FloatType } from "../base/dtype.js";
import type { Supervision } from "../base/progress.js";
import {
  bytesOf,
  CALLBACK,
  FLAG,
  oneOf,
  type Rules,
  required,
  rule,
  sizeFrom,
  TEXT,
  upTo,
} from "../base/rules.js";
import { isConfig, isCount } from "../base/values.js";
import { FORMAT_NAMES, type FormatName } from "../formats/format.js";
import type { Layout } from "../layout/grid.js";
import { SCHEMES, type Scheme } from "../quant/convention.js";
import { DEVICES, type Device } from "../runtime/device.js";
import { parseWorker } from "./job/worker.js";

/** A count of bytes, or text such as `5GB` or `512MiB`. */
export type Size = number | string;

export interface SourceOptions extends Supervision {
  /** Which Megatron iteration to read. Default: the one in the tracker file. */
  readonly iteration?: number | "release" | undefined;
  readonly family?: string | undefined;
  /** A YAML file that describes a family of your own. */
  readonly mapping?: string | undefined;
  /** Overrides keys of the source's config. */
  readonly set?: Readonly<Record<string, unknown>> | undefined;
  /** A folder, a Hub id or a file that supplies the config and the tokenizer. */
  readonly assets?: string | undefined;
  /** Globs over stored tensors' names. What matches is left out. */
  readonly drop?: readonly string[] | undefined;
  /** A folder or a Hub id with a PEFT or Megatron-Bridge adapter, which is merged into the source. */
  readonly lora?: string | undefined;
}

export interface TensorOptions extends SourceOptions {
  readonly to: FormatName;
  readonly tp?: number | undefined;
  readonly pp?: number | undefined;
  /** Chunks of layers on each pipeline rank. */
  readonly vpp?: number | undefined;
  readonly ep?: number | undefined;
  /** Default: `tp`. */
  readonly etp?: number | undefined;
  readonly firstStageLayers?: number | undefined;
  readonly lastStageLayers?: number | undefined;
  readonly layerImpl?: "te" | "local" | undefined;
  readonly experts?: "grouped" | "sequential" | "single" | undefined;
  /** TensorRT-LLM: split the embedding over TP too. */
  readonly parallelEmbedding?: boolean | undefined;
  readonly maxShardSize?: Size | undefined;
  /** Default: each tensor keeps its type. */
  readonly dtype?: FloatType | undefined;
  /** `first` accepts copies of a tensor that differ, and takes the first. */
  readonly replicas?: "check" | "first" | undefined;
  /** Reads the weights of a Hub id by ranges, and keeps no copy of them. */
  readonly stream?: boolean | undefined;
  readonly threads?: number | undefined;
  /** The most that the buffers for weights may take. */
  readonly maxMemory?: Size | undefined;
}

export interface WriteOptions extends TensorOptions {
  readonly quantize?: Scheme | undefined;
  /** The values in a row that share a scale, for `int4`. Default: 128. */
  readonly groupSize?: number | undefined;
  /** Globs over modules that stay in floats. */
  readonly exclude?: readonly string[] | undefined;
  /** Files of text or JSON Lines, on which the activations' ranges are measured. */
  readonly calibrate?: string | readonly string[] | undefined;
  readonly calibrateTokens?: number | undefined;
  /** Where models run. Default: `auto`, which takes a GPU if one passes the self-test. */
  readonly device?: Device | undefined;
  readonly dryRun?: boolean | undefined;
  readonly overwrite?: boolean | undefined;
  /** `I/N`: does the share of worker I, from 0, of N. The last to finish publishes. */
  readonly worker?: string | undefined;
  /** Takes I and N from the scheduler's variables. */
  readonly distributed?: boolean | undefined;
  /** Small files that go beside the weights too, where the format keeps them in `hf/`. */
  readonly copyFiles?: readonly string[] | undefined;
  /** Adds `profile` to the result. */
  readonly profile?: boolean | undefined;
  /** Runs `trtllm-build` or `trtexec` on the published output. */
  readonly buildEngine?: boolean | undefined;
  /** Gets what that program prints. */
  readonly onEngineOutput?: ((text: string) => void) | undefined;
}

export interface InspectOptions extends SourceOptions {
  /** Also list the stored tensors. */
  readonly tensors?: boolean | undefined;
}

export const PARALLEL_SIZE = upTo(4096);

export const SOURCE_RULES: Rules<SourceOptions> = {
  iteration: rule('a whole number or "release"', (value) => isCount(value) || value === "release"),
  family: TEXT,
  mapping: TEXT,
  set: rule("an object of keys and values", isConfig),
  assets: TEXT,
  drop: rule("a list of globs", (value) => Array.isArray(value) && value.every(TEXT.accepts)),
  lora: TEXT,
  signal: rule("an AbortSignal", (value) => value instanceof AbortSignal),
  onProgress: CALLBACK,
};

export const TENSOR_RULES: Rules<TensorOptions> = {
  ...SOURCE_RULES,
  to: required(oneOf(...FORMAT_NAMES)),
  tp: PARALLEL_SIZE,
  pp: PARALLEL_SIZE,
  vpp: PARALLEL_SIZE,
  ep: PARALLEL_SIZE,
  etp: PARALLEL_SIZE,
  firstStageLayers: PARALLEL_SIZE,
  lastStageLayers: PARALLEL_SIZE,
  layerImpl: oneOf("te", "local"),
  experts: oneOf("grouped", "sequential", "single"),
  parallelEmbedding: FLAG,
  maxShardSize: sizeFrom("1B"),
  dtype: oneOf(...FLOAT_TYPES),
  replicas: oneOf("check", "first"),
  stream: FLAG,
  threads: upTo(256),
  maxMemory: sizeFrom("16KiB"),
};

export const WRITE_RULES: Rules<WriteOptions> = {
  ...TENSOR_RULES,
  quantize: oneOf(...SCHEMES),
  groupSize: rule("a multiple of 8", (value) => isCount(value) && value > 0 && value % 8 === 0),
  exclude: SOURCE_RULES.drop,
  calibrate: rule(
    "a file, or a list of files",
    (value) => [value].flat().length > 0 && [value].flat().every(TEXT.accepts),
  ),
  calibrateTokens: upTo(1 << 24),
  device: oneOf(...DEVICES),
  dryRun: FLAG,
  overwrite: FLAG,
  worker: rule("I/N with I below N, such as 0/4", (value) => parseWorker(value) !== undefined),
  distributed: FLAG,
  copyFiles: rule("a list of names", SOURCE_RULES.drop.accepts),
  profile: FLAG,
  buildEngine: FLAG,
  onEngineOutput: CALLBACK,
};
export const INSPECT_RULES: Rules<InspectOptions> = { ...SOURCE_RULES, tensors: FLAG };

export function maxShardSizeOf(options: TensorOptions): number {
  return bytesOf(options.maxShardSize) ?? 5e9;
}

export function layoutOf({
  tp = 1,
  pp = 1,
  vpp = 1,
  ep = 1,
  etp = tp,
  firstStageLayers,
  lastStageLayers,
}: TensorOptions): Layout {
  return { tp, pp, vpp, ep, etp, firstStageLayers, lastStageLayers };
}

/** A disk is saturated long before a large machine's cores are. */
const MOST_DEFAULT_THREADS = 16;
/** These mostly wait, each for a range of its own. */
const STREAMING_THREADS = 8;

export function engineOptionsOf(
  options: Pick<TensorOptions, "threads" | "maxMemory" | "replicas" | "stream">,
): {
  threads: number;
  bufferBytes: number;
  tolerateDrift: boolean;
} {
  return {
    threads:
      options.threads ??
      (options.stream ? STREAMING_THREADS : Math.min(availableParallelism(), MOST_DEFAULT_THREADS)),
    bufferBytes: bytesOf(options.maxMemory) ?? 96 * 2 ** 20,
    tolerateDrift: options.replicas === "first",
  };
}

/** A band of weights is one thread's task, and a layer has no more of them than this. */
const MOST_COMPUTE_THREADS = 64;

export function computeThreadsOf({ threads }: Pick<TensorOptions, "threads">): number {
  return threads ?? Math.min(availableParallelism(), MOST_COMPUTE_THREADS);
}
