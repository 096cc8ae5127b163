// What NeMo keeps beside its weights: the architecture, and the tokenizer.
import { ShardsmithError } from "../../base/errors.js";
import { type Config, isConfig, type Value } from "../../base/values.js";
import { readText } from "../../io/files.js";
import type { Folder } from "../../io/folder.js";
import { builtInMapping } from "../../mapping/load.js";
import { type Assets, readAssets } from "../assets.js";
import { parseYaml, type StoredArgs } from "./args.js";
import { NEMO_1_CONFIG, NEMO_2_CONFIG } from "./directory.js";

const MODEL_PACKAGE = "nemo.collections.llm.gpt.model.";

/** Undefined if the folder is not NeMo's. */
export async function readNemoConfig(folder: Folder): Promise<StoredArgs | undefined> {
  const [version2, version1] = [await readMap(folder, NEMO_2_CONFIG), await readMap(folder, NEMO_1_CONFIG)];
  if (version2) {
    const { config: rules } = await builtInMapping("megatron-nemo2");
    return { values: valuesOfNemo2(version2), rules, label: NEMO_2_CONFIG };
  }
  if (!version1) return undefined;
  const values = {
    ...version1,
    target: lastName(version1.target),
    // NeMo's own GPT model has pre-Core names. This flag is for weights in the first order of Q, K and V.
    checkpoint_version: version1.megatron_legacy ? 0 : 3,
  };
  return { values, rules: (await builtInMapping("megatron-nemo1")).config, label: NEMO_1_CONFIG };
}

async function readMap(folder: Folder, name: string): Promise<Config | undefined> {
  if (!(await folder.has(name))) return undefined;
  const document = await parseYaml(await readText(await folder.file(name)), name);
  if (isConfig(document)) return document;
  throw new ShardsmithError("damaged-file", `${name} is not a map of settings.`);
}

const lastName = (path: Value | undefined): Value =>
  typeof path === "string" ? path.slice(path.lastIndexOf(".") + 1) : null;

/** A function or an object is a map with a `_target_`, and is given here by the last part of that name. */
function valuesOfNemo2({ config, _target_: modelClass }: Config): Config {
  if (!isConfig(config)) throw new ShardsmithError("damaged-file", `${NEMO_2_CONFIG} has no \`config\` map.`);
  const moduleOf = (path: Value | undefined): string =>
    String(path)
      .replace(MODEL_PACKAGE, "")
      .replace(/\.\w+$/, "");
  const fields = Object.entries(config).map(([key, value]) => [
    key,
    isConfig(value) && value._target_ ? lastName(value._target_) : value,
  ]);
  return {
    ...Object.fromEntries(fields),
    model_module: moduleOf(modelClass),
    config_module: moduleOf(config._target_),
  };
}

/** NeMo 1's keys for the files that it packs, with their names in a Hugging Face folder. */
const TOKENIZER_FILES = { model: "tokenizer.model", vocab_file: "vocab.json", merge_file: "merges.txt" };

export async function nemoAssets(folder: Folder): Promise<Assets> {
  const tokenizer = (await readMap(folder, NEMO_1_CONFIG))?.tokenizer;
  const assets = new Map(await readAssets(folder, "context/nemo_tokenizer"));
  for (const [key, name] of Object.entries(TOKENIZER_FILES)) {
    const packed = /^nemo:([^/]+)$/.exec(String(isConfig(tokenizer) && tokenizer[key]))?.[1];
    if (packed && (await folder.has(packed))) assets.set(name, await folder.file(packed));
  }
  return assets;
}
