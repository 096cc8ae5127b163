// fairseq's dictionaries: four special tokens, the lines of a file, and the tags that the task adds behind them.
import { posix } from "node:path";
import { mapConcurrently, unique } from "../../base/collections.js";
import { damaged, present, ShardsmithError } from "../../base/errors.js";
import { type Config, isConfig, type Value } from "../../base/values.js";
import type { ModelSpec } from "../../model/spec.js";
import { type Assets, assetText } from "../assets.js";
import { withUniqueTokens } from "../vocabulary.js";

export interface Dictionaries {
  readonly source: readonly string[];
  readonly target: readonly string[];
  /** From each language to its tag. */
  readonly tags: ReadonlyMap<string, string>;
}

export const SPECIAL_TOKENS = ["<s>", "<pad>", "</s>", "<unk>"];
const DICTIONARY = /^(model_)?dict(ionary)?(\..+)?\.txt$/;
const OVERWRITE = " #fairseq:overwrite";

/** Undefined if there is no dictionary. */
export async function readDictionaries(
  assets: Assets,
  settings: Config,
  spec: ModelSpec,
): Promise<Dictionaries | undefined> {
  const fixed = posix.basename(String(settings.fixed_dictionary));
  const names = [...assets.keys()].filter((name) => name === fixed || DICTIONARY.test(name));
  if (names.length === 0) return undefined;
  const tags = tagsOf(await languagesOf(assets, settings), settings);
  const read = async (side: "source" | "target", rows: number): Promise<string[]> => {
    const name = await chooseFile(assets, names, [fixed, `dict.${settings[`${side}_lang`]}.txt`], side);
    const listed = parseDictionary(present(await assetText(assets, name)), name);
    const known = new Set(listed);
    const added = addedTokens([...tags.values()], settings).filter((token) => !known.has(token));
    if (listed.length + added.length === rows) return withUniqueTokens([...listed, ...added], rows);
    throw new ShardsmithError(
      "tensor-mismatch",
      `${name} does not match the ${side} embedding, which has ${rows} rows: it gives ${listed.length + added.length} tokens ` +
        `(4 special ones, ${listed.length - 4} lines, and ${added.length} that the task ${settings.task ?? "translation"} adds). ` +
        "--assets DIR supplies the dictionaries that the model was trained with, and --set langs=a,b,c its language tags.",
    );
  };
  return { source: await read("source", spec.source_vocab), target: await read("target", spec.vocab), tags };
}

async function chooseFile(
  assets: Assets,
  names: readonly string[],
  wanted: readonly string[],
  side: string,
): Promise<string> {
  const named = wanted.find((name) => names.includes(name));
  if (named) return named;
  const texts = await mapConcurrently(names, (name) => assetText(assets, name));
  // One that is named after another language may be the other side's alone.
  const isShared =
    names.length > 1 || wanted.includes("dict.undefined.txt") || !/^dict\..+\.txt$/.test(present(names[0]));
  if (unique(texts).length === 1 && isShared) return present(names[0]);
  throw new ShardsmithError(
    "not-found",
    `None of ${names.join(", ")} is known to be the ${side} dictionary. --assets DIR supplies it, and --set ${side}_lang=XX chooses dict.XX.txt.`,
  );
}

/** A line is a token and its count. A token may contain spaces, and any line break but the ASCII ones. */
function parseDictionary(text: string, file: string): string[] {
  const seen = new Set(SPECIAL_TOKENS);
  const lines = text
    .trimEnd()
    .split(/\r\n?|\n/)
    .filter((line, _, all) => all.length > 1 || line !== "");
  const tokens = lines.map((line, i) => {
    const overwrites = line.trimEnd().endsWith(OVERWRITE);
    const token = /^(.*) -?\d+$/s.exec(
      line.trimEnd().slice(0, overwrites ? -OVERWRITE.length : undefined),
    )?.[1];
    if (token === undefined) throw damaged(file, `has no token and count in line ${i + 1}`);
    if (seen.size === seen.add(token).size && !overwrites)
      throw damaged(file, `repeats ${JSON.stringify(token)} in line ${i + 1}`);
    return token;
  });
  return [...SPECIAL_TOKENS, ...tokens];
}

function listOf(value: Value | undefined): string[] {
  const items = Array.isArray(value) ? value.map(String) : typeof value === "string" ? value.split(",") : [];
  return items.map((item) => item.trim()).filter(Boolean);
}

async function languagesOf(assets: Assets, settings: Config): Promise<string[]> {
  if (settings.task === "multilingual_denoising" && !settings.add_lang_token) return [];
  if (settings.langs != null) return listOf(settings.langs);
  if (settings.task !== "translation_multi_simple_epoch") return [];
  const listed = await assetText(assets, posix.basename(String(settings.lang_dict)));
  return listed === undefined
    ? unique(listOf(settings.lang_pairs).flatMap((pair) => pair.split("-"))).sort()
    : listOf(listed.split("\n"));
}

export const isMbartStyle = ({ task, lang_tok_style }: Config): boolean =>
  lang_tok_style === "mbart" ||
  task === "multilingual_denoising" ||
  task === "translation_from_pretrained_bart";

function tagsOf(languages: readonly string[], settings: Config): Map<string, string> {
  const kinds = (settings.langtoks_specs ? listOf(settings.langtoks_specs) : ["main"]).map(
    (kind) => /(dae|lm|mined)$/.exec(kind)?.[0],
  );
  const names = kinds.flatMap((kind) =>
    languages.map((language) => (kind ? `${language}_${kind}` : language)),
  );
  return new Map(names.map((name) => [name, isMbartStyle(settings) ? `[${name}]` : `__${name}__`]));
}

function addedTokens(tags: readonly string[], settings: Config): string[] {
  const sources = [settings.extra_data, settings.finetune_dict_specs].flatMap((map) =>
    isConfig(map) ? Object.keys(map) : [],
  );
  const trains = (task: string): boolean =>
    sources.includes(`mono_${task}`) || sources.includes("mono_mixed_task");
  const masks = settings.task === "denoising" || isMbartStyle(settings) || trains("dae");
  return [
    ...tags,
    ...(masks ? ["<mask>"] : []),
    ...(masks && settings.add_ssl_task_tokens ? ["__dae__"] : []),
    ...(settings.add_data_source_prefix_tags ? ["<MINED_DATA>", "<MMT_BT_DATA>", "<SMT_BT_DATA>"] : []),
    ...(trains("lm") && settings.add_ssl_task_tokens ? ["__lm__"] : []),
  ];
}
