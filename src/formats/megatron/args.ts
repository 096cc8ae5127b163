// The stored description of a Megatron model: Megatron-LM's `args`, or Megatron-Bridge's run_config.yaml.
import { posix } from "node:path";
import { messageOf, ShardsmithError } from "../../base/errors.js";
import { type Config, isConfig, type Value } from "../../base/values.js";
import { fieldsOf, Global, Instance, type Pickled } from "../../containers/pickle/values.js";
import { readText } from "../../io/files.js";
import { builtInMapping } from "../../mapping/load.js";
import type { ConfigRules } from "../../mapping/mapping.js";
import type { IterationFolder } from "./directory.js";

export interface StoredArgs {
  /** Empty if the checkpoint has no description. */
  readonly values: Config;
  readonly rules: ConfigRules;
  readonly label: string;
  /** A run_config.yaml keeps these apart from the model's. */
  readonly tokenizer?: Config | undefined;
}

export const RUN_CONFIG = "run_config.yaml";

/** `common` is the checkpoint's non-sharded state. */
export async function readArgs({ folder, directory }: IterationFolder, common: Pickled): Promise<StoredArgs> {
  const args = fieldsOf(fieldsOf(common).get("args"));
  const runConfig = posix.join(directory, RUN_CONFIG);
  if (args.size === 0 && (await folder.has(runConfig))) {
    const text = await readText(await folder.file(runConfig));
    const [values, document] = [await parseRunConfig(text, runConfig), await parseYaml(text, runConfig)];
    const tokenizer = isConfig(document) && isConfig(document.tokenizer) ? document.tokenizer : undefined;
    return { values, tokenizer, rules: (await builtInMapping("megatron-bridge")).config, label: RUN_CONFIG };
  }
  const values = Object.fromEntries([...args].map(([key, value]) => [String(key), plainValue(value)]));
  return { values, rules: (await builtInMapping("megatron-args")).config, label: "the checkpoint's args" };
}

const MAX_DEPTH = 2;

/** No setting of the architecture is deeper than a list. Any other object becomes its class's name. */
function plainValue(value: Pickled, depth = 0): Value {
  if (value === null || typeof value === "boolean" || typeof value === "number" || typeof value === "string")
    return value;
  if (Array.isArray(value) && depth < MAX_DEPTH) return value.map((item) => plainValue(item, depth + 1));
  const type = value instanceof Instance ? value.callee : value;
  return type instanceof Global ? String(type) : "an object";
}

export async function parseYaml(text: string, file: string): Promise<unknown> {
  const { parseYamlValue } = await import("../../base/yaml.js");
  try {
    return parseYamlValue(text);
  } catch (error) {
    throw new ShardsmithError(
      "damaged-file",
      `${file} is not valid YAML: ${messageOf(error).split("\n")[0]}`,
    );
  }
}

export async function parseRunConfig(text: string, file: string): Promise<Config> {
  const document = await parseYaml(text, file);
  const model = isConfig(document) ? document.model : undefined;
  if (!isConfig(model)) throw new ShardsmithError("damaged-file", `${file} has no \`model\` map.`);
  return settingsOf(model);
}

/** Bridge's `model` map, in the form that the mapping reads. */
export function settingsOf(model: Config): Config {
  // A config with a `_builder_` keeps Megatron-Core's own fields one level down.
  const fields = { ...(isConfig(model.transformer) ? model.transformer : {}), ...model };
  return {
    ...fields,
    // Early releases had a subclass for each size, such as Qwen3MoEModelProvider30B_A3B, which only set defaults.
    provider: nameOf(model._target_)?.replace(/(?<=Provider)\d\w*$/, "") ?? null,
    builder: nameOf(model._builder_),
    activation_func: nameOf(fields.activation_func),
    transformer_layer_spec: nameOf(fields.transformer_layer_spec),
  };
}

/** The last part of the name of a class or a function, which may be a map with a `_target_`. */
function nameOf(value: Value | undefined): string | null {
  if (isConfig(value)) return nameOf(value._target_) ?? "an object";
  return typeof value === "string" ? value.slice(value.lastIndexOf(".") + 1) : null;
}
