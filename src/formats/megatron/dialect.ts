// Which mapping a checkpoint's names follow, and how it spells them. Rules are respelled, so that messages,
// `inspect` and `--drop` see each tensor under its name in the file.
import { ShardsmithError } from "../../base/errors.js";
import { fieldsOf, type Pickled } from "../../containers/pickle/values.js";
import { builtInMapping } from "../../mapping/load.js";
import type { Mapping, TensorRule } from "../../mapping/mapping.js";
import type { StoredArgs } from "./args.js";

/** What NeMo, FSDP and mixed precision put before a name: each wraps the model in an attribute. */
const WRAPPERS = /^(?:(?:model|module)\.)*/;

export const unwrapped = (name: string): string => name.replace(WRAPPERS, "");

export const isEmbedding = (name: string): boolean =>
  /^(language_model\.)?embedding\.word_embeddings\.weight$/.test(unwrapped(name));

/** Core's multimodal models have a `language_model` too, but its layers are a `decoder`. */
export function isPreCore(names: readonly string[]): boolean {
  const inside = names.flatMap((name) => /^language_model\.(\w+)\./.exec(unwrapped(name))?.[1] ?? []);
  return (
    inside.includes("encoder") ||
    inside.includes("transformer") ||
    (inside.length > 0 && !inside.includes("decoder"))
  );
}

/** `names` are those of the first rank. */
export function mappingFor(names: readonly string[]): Promise<Mapping> {
  return builtInMapping(isPreCore(names) ? "megatron-legacy" : "megatron-variants");
}

/** What shows an older spelling in a file, and how a rule's name changes for it. */
const OLDER_SPELLINGS: readonly (readonly [sign: RegExp, from: RegExp, to: string])[] = [
  [/language_model\.transformer\./, /\.encoder\./, ".transformer."],
  [/\.attention\.query_key_value\./, /\.self_attention\./, ".attention."],
  [/(encoder|transformer)\.final_layernorm\./, /^(language_model\..*)_norm$/, "$1_layernorm"],
];

/** `names` are those of all ranks. */
export function respelled(rules: readonly TensorRule[], names: readonly string[]): TensorRule[] {
  const prefix = WRAPPERS.exec(names.find(isEmbedding) ?? "")?.[0] ?? "";
  const changes = isPreCore(names)
    ? OLDER_SPELLINGS.filter(([sign]) => names.some((name) => sign.test(name)))
    : [];
  return rules.map((rule) => ({
    ...rule,
    name: prefix + changes.reduce((name, [, from, to]) => name.replace(from, to), rule.name),
  }));
}

/** They have the GPT model's tensors and a few more, so dropping those would give a wrong model without a word. */
const OTHER_MODELS: readonly (readonly [RegExp, string])[] = [
  [/^language_model\.decoder\./, "an encoder-decoder model, such as T5"],
  [/^(lm_head|binary_head|language_model\.pooler)\./, "a BERT model"],
];

export function refuseOtherModels(names: readonly string[], where: string): void {
  for (const [sign, model] of isPreCore(names) ? OTHER_MODELS : []) {
    const name = names.find((one) => sign.test(unwrapped(one)));
    if (name)
      throw new ShardsmithError(
        "unsupported",
        `${where} has ${name}, so it is ${model}. Only GPT models are read.`,
      );
  }
}

/** The version lies beside `args`. It is put among them, so that `--set` reaches it. */
export async function preCoreArgs(
  { values, label }: StoredArgs,
  common: Pickled,
  names: readonly string[],
  notices: string[],
): Promise<StoredArgs> {
  const version = fieldsOf(common).get("checkpoint_version");
  if (typeof version !== "number") {
    notices.push(
      "The checkpoint has no checkpoint_version, which to Megatron means 0: on each rank all queries, then all keys, " +
        "then all values. If a tool that writes them head by head left it out, pass --set checkpoint_version=3.",
    );
  }
  const hasTeLayers = names.some((name) => name.includes(".layernorm_mlp."));
  const { use_legacy_models: _, ...kept } = values;
  return {
    values: {
      ...kept,
      checkpoint_version: typeof version === "number" ? version : 0,
      transformer_impl: hasTeLayers ? "transformer_engine" : "local",
    },
    rules: (await builtInMapping("megatron-legacy-args")).config,
    label,
  };
}
