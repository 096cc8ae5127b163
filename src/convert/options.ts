// The options of the library and the command line, which have the same names, and their checks.
import { availableParallelism } from "node:os";
import { FLOAT_TYPES, type FloatType } from "../base/dtype.js";
import { refuseIfAny } from "../base/errors.js";
import type { Supervision } from "../base/progress.js";
import { parseBytes, suggestion } from "../base/text.js";
import { isConfig, isCount } from "../base/values.js";
import { FORMAT_NAMES, type FormatName } from "../formats/format.js";
import type { Layout } from "../layout/grid.js";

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
  readonly maxShardSize?: Size | undefined;
  /** Default: each tensor keeps its type. */
  readonly dtype?: FloatType | undefined;
  /** `first` accepts copies of a tensor that differ, and takes the first. */
  readonly replicas?: "check" | "first" | undefined;
  readonly threads?: number | undefined;
  /** The most that the buffers for weights may take. */
  readonly maxMemory?: Size | undefined;
}

export interface ConvertOptions extends TensorOptions {
  readonly dryRun?: boolean | undefined;
  readonly overwrite?: boolean | undefined;
}

export interface InspectOptions extends SourceOptions {
  /** Also list the stored tensors. */
  readonly tensors?: boolean | undefined;
}

interface Rule {
  readonly expected: string;
  readonly accepts: (value: unknown) => boolean;
}

const rule = (expected: string, accepts: Rule["accepts"]): Rule => ({ expected, accepts });
const oneOf = (...choices: readonly string[]): Rule =>
  rule(`one of ${choices.join(", ")}`, (value) => choices.includes(value as string));
const upTo = (most: number): Rule =>
  rule(`a whole number from 1 to ${most}`, (value) => isCount(value) && value >= 1 && value <= most);
const sizeFrom = (least: string): Rule =>
  rule(
    `a size such as 5GB or 512MiB, at least ${least}`,
    (value) => (bytesOf(value) ?? -1) >= (bytesOf(least) ?? 0),
  );
const TEXT = rule("text", (value) => typeof value === "string" && value !== "");
const FLAG = rule("true or false", (value) => typeof value === "boolean");
const PARALLEL_SIZE = upTo(4096);

type Rules<Options> = Readonly<Record<keyof Options, Rule>>;

export const SOURCE_RULES: Rules<SourceOptions> = {
  iteration: rule('a whole number or "release"', (value) => isCount(value) || value === "release"),
  family: TEXT,
  mapping: TEXT,
  set: rule("an object of keys and values", isConfig),
  assets: TEXT,
  drop: rule("a list of globs", (value) => Array.isArray(value) && value.every(TEXT.accepts)),
  signal: rule("an AbortSignal", (value) => value instanceof AbortSignal),
  onProgress: rule("a function", (value) => typeof value === "function"),
};

export const TENSOR_RULES: Rules<TensorOptions> = {
  ...SOURCE_RULES,
  to: oneOf(...FORMAT_NAMES),
  tp: PARALLEL_SIZE,
  pp: PARALLEL_SIZE,
  vpp: PARALLEL_SIZE,
  ep: PARALLEL_SIZE,
  etp: PARALLEL_SIZE,
  firstStageLayers: PARALLEL_SIZE,
  lastStageLayers: PARALLEL_SIZE,
  layerImpl: oneOf("te", "local"),
  experts: oneOf("grouped", "sequential", "single"),
  maxShardSize: sizeFrom("1B"),
  dtype: oneOf(...FLOAT_TYPES),
  replicas: oneOf("check", "first"),
  threads: upTo(256),
  maxMemory: sizeFrom("16KiB"),
};

export const CONVERT_RULES: Rules<ConvertOptions> = { ...TENSOR_RULES, dryRun: FLAG, overwrite: FLAG };
export const INSPECT_RULES: Rules<InspectOptions> = { ...SOURCE_RULES, tensors: FLAG };

const flagOf = (key: string): string => `--${key.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;

/** `paths` are the positional arguments, by the names that messages give them. */
export function checkOptions(
  paths: Record<string, unknown>,
  options: object | undefined,
  rules: Record<string, Rule>,
): void {
  const given = Object.entries(options ?? {}).filter(([, value]) => value !== undefined);
  const absent = Object.keys(paths).filter((name) => !TEXT.accepts(paths[name]));
  const problems = given.flatMap(([key, value]) => {
    const found = Object.hasOwn(rules, key) ? rules[key] : undefined;
    if (!found) return [`There is no option ${key}.${suggestion(key, Object.keys(rules))}`];
    return found.accepts(value) ? [] : [`${flagOf(key)} must be ${found.expected}, not ${String(value)}.`];
  });
  if (rules.to && !given.some(([key]) => key === "to"))
    problems.push(`--to is required: ${rules.to.expected}.`);
  refuseIfAny("bad-option", "The options are not valid:", [
    ...absent.map((name) => `${name} must be a path.`),
    ...problems,
  ]);
}

function bytesOf(size: unknown): number | undefined {
  return typeof size === "string" ? parseBytes(size) : isCount(size) ? size : undefined;
}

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

export function engineOptionsOf(options: TensorOptions): {
  threads: number;
  bufferBytes: number;
  tolerateDrift: boolean;
} {
  return {
    threads: options.threads ?? Math.min(availableParallelism(), MOST_DEFAULT_THREADS),
    bufferBytes: bytesOf(options.maxMemory) ?? 96 * 2 ** 20,
    tolerateDrift: options.replicas === "first",
  };
}
