// PEFT's adapter_config.json. Every key is read, is known to have no effect on a trained adapter, or is refused.

import { refuseIfAny } from "../../base/errors.js";
import { quoteValue } from "../../base/json.js";
import { type Config, isConfig, isCount, isCountList, unwrapFloat, type Value } from "../../base/values.js";
import { isSet } from "../lora.js";

export const ADAPTER_CONFIG = "adapter_config.json";

/** Names are those of the modules in transformers. A parameter that is targeted goes by its own name. */
export interface PeftConfig {
  factorsOf(name: string): { readonly rank: number; readonly scale: number };
  targetsModule(name: string, layer: number | undefined): boolean;
  targetsParameter(name: string): boolean;
  /** Whether it lies in one of `modules_to_save`. */
  isCopied(name: string): boolean;
  /** The same for an older PEFT, which let a name match within a word. */
  mayBeCopied(name: string): boolean;
  /** A tied head follows what is done to the embedding. */
  readonly keepsTies: boolean;
  /** That of the PEFT which saved it. Older ones do not say. */
  readonly version: string | undefined;
}

const READ = [
  ...["peft_type", "peft_version", "r", "lora_alpha", "use_rslora", "rank_pattern", "alpha_pattern"],
  ...["target_modules", "exclude_modules", "layers_to_transform", "target_parameters", "modules_to_save"],
  ...["init_lora_weights", "ensure_weight_tying"],
];

const INERT = [
  ...["auto_mapping", "base_model_name_or_path", "revision", "task_type", "inference_mode", "runtime_config"],
  ...["lora_dropout", "eva_config", "megatron_core", "qalora_group_size"],
  // The factors are [rank, in] and [out, rank] either way, and the mapping says which weights are transposed.
  "fan_in_fan_out",
  // The tensors show these: which biases were saved, what the layers are called, and what follows a tie.
  ...["bias", "layers_pattern", "modules_to_tie", "target_modules_to_tie"],
];

const VARIANTS = new Map([
  ["use_dora", "DoRA"],
  ["use_qalora", "QA-LoRA"],
  ["use_bdlora", "BD-LoRA"],
  ["alora_invocation_tokens", "activated LoRA (aLoRA)"],
  ["arrow_config", "Arrow routing"],
  ["layer_replication", "layer replication"],
  ["trainable_token_indices", "trainable tokens"],
  ["lora_bias", "a bias in lora_B"],
  ["megatron_config", "PEFT on Megatron's layers"],
  ["loftq_config", "LoftQ"],
  ["corda_config", "CorDA"],
]);

/** These only choose the first A and B. PiSSA, OLoRA, CorDA, LoftQ and their like also change the base. */
const PLAIN_INITS: readonly Value[] = [true, false, "gaussian", "eva", "orthogonal", "nora"];

function variantsIn(config: Config): string[] {
  const { peft_type: type = null, init_lora_weights: init } = config;
  if (type !== "LORA") return [`peft_type is ${JSON.stringify(type)}. Only "LORA" is merged.`];
  const others = Object.keys(config).filter((key) => !READ.includes(key) && !INERT.includes(key));
  const problems = others
    .filter((key) => isSet(config[key]))
    .map(
      (key) =>
        `${key} is set, which ${VARIANTS.has(key) ? `asks for ${VARIANTS.get(key)}` : "is not known"}.`,
    );
  if (PLAIN_INITS.includes(init ?? true)) return problems;
  return [
    `init_lora_weights is ${JSON.stringify(init)}, so the adapter may belong to a base that this changed. ` +
      "For PiSSA, OLoRA and CorDA, save it as a plain LoRA with PEFT's path_initial_model_for_weight_conversion.",
    ...problems,
  ];
}

const isRank = (value: unknown): value is number => isCount(value) && value > 0;
const isAlpha = (value: unknown): value is number =>
  Number.isFinite(Math.fround(typeof value === "number" ? value : NaN));
const isFlag = (value: unknown): value is boolean => typeof value === "boolean";
const isNames = (value: unknown): value is string[] =>
  Array.isArray(value) && value.every((name) => typeof name === "string");
const isSelection = (value: unknown): value is string | string[] =>
  typeof value === "string" || isNames(value);
const isLayers = (value: unknown): value is number | number[] => isCount(value) || isCountList(value);

const endsIn = (name: string, ends: readonly string[]): boolean =>
  ends.some((end) => name === end || name.endsWith(`.${end}`));

/** JavaScript accepts these, with another meaning. */
const PYTHON_ONLY = /\\[AZ]|\{,/;

/** Reads values, and collects what is wrong with them. */
class Fields {
  readonly problems: string[] = [];

  constructor(private readonly config: Config) {}

  get<T>(
    key: string,
    fallback: T,
    accepts: (value: unknown) => value is T,
    kind: string,
    given = this.config[key],
  ): T {
    const value = unwrapFloat(given) ?? fallback;
    if (accepts(value)) return value;
    this.problems.push(`${key} is ${quoteValue(value)}, but must be ${kind}.`);
    return fallback;
  }

  /** As in PEFT, a key is a regular expression for the end of a name, and the first that matches wins. */
  patterned(key: string, fallback: number, accepts: typeof isRank, kind: string): (name: string) => number {
    const entries = Object.entries(this.get(key, {}, isConfig, "a map")).map(([pattern, value]) => ({
      expression: this.expression(key, pattern, "(.*\\.)?"),
      value: this.get(`${key}[${JSON.stringify(pattern)}]`, fallback, accepts, kind, value),
    }));
    return (name) => entries.find(({ expression }) => expression?.test(name))?.value ?? fallback;
  }

  /** A list gives the ends of names. Text is a regular expression for a whole name. */
  selection(key: string): { readonly matches: (name: string) => boolean; readonly names?: string[] } {
    const given = this.get(key, [], isSelection, "text or a list of names");
    if (typeof given !== "string") return { matches: (name) => endsIn(name, given), names: given };
    const expression = this.expression(key, given.toLowerCase() === "all-linear" ? ".*" : given);
    return { matches: (name) => expression?.test(name) ?? false };
  }

  private expression(key: string, pattern: string, start = ""): RegExp | undefined {
    try {
      if (!PYTHON_ONLY.test(pattern)) return new RegExp(`^${start}(${pattern})$`);
    } catch {
      // Reported below.
    }
    this.problems.push(
      `${key} has ${JSON.stringify(pattern)}, which is not a regular expression that can be read.`,
    );
    return undefined;
  }
}

/** The defaults are PEFT's. */
export function readPeftConfig(config: Config, label: string): PeftConfig {
  refuseIfAny("unsupported", `${label} is a kind of adapter that is not merged:`, variantsIn(config));
  const fields = new Fields(config);
  const [RANK, NUMBER, FLAG, NAMES] = [
    "a positive whole number",
    "a number",
    "true or false",
    "a list of names",
  ];
  const rankOf = fields.patterned("rank_pattern", fields.get("r", 8, isRank, RANK), isRank, RANK);
  const alphaOf = fields.patterned(
    "alpha_pattern",
    fields.get("lora_alpha", 8, isAlpha, NUMBER),
    isAlpha,
    NUMBER,
  );
  const isStabilized = fields.get("use_rslora", false, isFlag, FLAG);
  const keepsTies = fields.get("ensure_weight_tying", false, isFlag, FLAG);
  const [targets, excluded] = [fields.selection("target_modules"), fields.selection("exclude_modules")];
  const layers = [fields.get("layers_to_transform", [], isLayers, "a layer or a list of layers")].flat();
  const parameters = fields.get("target_parameters", [], isNames, NAMES);
  const copies = fields.get("modules_to_save", [], isNames, NAMES);
  refuseIfAny("bad-config", `${ADAPTER_CONFIG} of ${label} cannot be used:`, fields.problems);

  // `layers_to_transform` limits only what a list names by its end.
  const isInLayers = (name: string, layer = -1): boolean =>
    layers.length === 0 || layers.includes(layer) || (targets.names?.includes(name) ?? true);
  const isCopied = (name: string): boolean => copies.some((end) => `.${name}.`.includes(`.${end}.`));
  return {
    factorsOf(name) {
      const rank = rankOf(name);
      return { rank, scale: alphaOf(name) / (isStabilized ? Math.sqrt(rank) : rank) };
    },
    targetsModule: (name, layer) =>
      targets.matches(name) && !excluded.matches(name) && !isCopied(name) && isInLayers(name, layer),
    targetsParameter: (name) => endsIn(name, parameters),
    isCopied,
    mayBeCopied: (name) => copies.some((end) => `${name}.`.includes(`${end}.`)),
    keepsTies,
    version: typeof config.peft_version === "string" ? config.peft_version : undefined,
  };
}
