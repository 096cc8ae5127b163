// The small files that travel with the weights: config, tokenizer, chat template, licence and model code.
import { posix } from "node:path";
import { mapConcurrently } from "../base/collections.js";
import { ShardsmithError } from "../base/errors.js";
import { parseJsonObject } from "../base/json.js";
import { textOf } from "../base/text.js";
import { type Config, isConfig, isCount } from "../base/values.js";
import { type OutputFile, wholeFile } from "../containers/output.js";
import { type LocalFile, readBytes, readText } from "../io/files.js";
import type { Entry, Folder } from "../io/folder.js";
import type { Location } from "../io/locate.js";
import { flawNotices, isLoadedAsText, plainBytes } from "./asset-text.js";
import {
  ADDED_TOKENS_FILE,
  isIngredient,
  otherHalf,
  SETTINGS_FILE,
  SPECIAL_TOKENS_FILE,
  TOKENIZER_FILE,
  travellingName,
} from "./tokenizers/files.js";

/** By name within a Hugging Face folder. Text or bytes are content that replaces the file's. */
export type Assets = ReadonlyMap<string, LocalFile | string | Uint8Array>;

export const isOnDisk = (asset: LocalFile | string | Uint8Array | undefined): asset is LocalFile =>
  typeof asset === "object" && "path" in asset;

export const CONFIG_FILE = "config.json";
export const GENERATION_FILE = "generation_config.json";
/** Describes the files of one output, so it never travels. */
export const MANIFEST_FILE = "shardsmith_manifest.json";
/** Where other formats keep the assets. */
export const ASSET_FOLDER = "hf";
/** Describes that folder, so it never travels either. */
export const VERSION_FILE = "shardsmith_format.json";

const ASSET =
  /\.(json|txt|md|py|jinja|model(\.v\d+)?|tiktoken|bpe|spm|vocab|codes)$|^(bpecodes|codes?)$|^(licen[cs]e|notice|copying|readme|use_policy|capacity_bins\.pt$)/i;
/** Hidden files, and those that describe one particular set of weight files. */
const NOT_ASSET =
  /^\.|\.index\.json$|^(latest_checkpointed_iteration\.txt|megatron_flags\.txt|metadata\.json)$/;
/** What browsers, file managers and editors call a second copy or a lock. */
const STRAY = /^~\$|^Copy of |( ?\(\d+\)| \((another )?copy\)| (- )?copy( \d+)?)(\.\w+)*$/i;
const TRANSFORMERS_WEIGHTS = /^(pytorch_)?model(-\d+-of-\d+)?\.(safetensors|bin)$/;
const ASSET_SUBFOLDER = "additional_chat_templates";
const MAX_ASSET_BYTES = 128 << 20;

const isVocabulary = (name: string): boolean =>
  isIngredient(name) || [TOKENIZER_FILE, "vocab.txt", "tekken.json", "source.spm"].includes(name);

export const isTokenizerFile = (name: string): boolean =>
  isVocabulary(name) ||
  [SETTINGS_FILE, SPECIAL_TOKENS_FILE, ADDED_TOKENS_FILE, "chat_template.jinja"].includes(name);

export const isStray = (name: string): boolean => name.startsWith(".") || STRAY.test(name);

export function isAsset({ name, isFolder, size }: Entry): boolean {
  const base = posix.basename(name);
  return isFolder
    ? base === ASSET_SUBFOLDER
    : ASSET.test(base) &&
        !NOT_ASSET.test(base) &&
        base !== MANIFEST_FILE &&
        base !== VERSION_FILE &&
        !isStray(base) &&
        size <= MAX_ASSET_BYTES;
}

export async function readAssets(
  folder: Folder,
  directory = "",
  isWanted: (name: string) => boolean = () => true,
): Promise<Assets> {
  const top = (await folder.list(directory)).filter(
    (entry) => isAsset(entry) && isWanted(posix.basename(entry.name)),
  );
  const nested = await Promise.all(top.map((entry) => (entry.isFolder ? folder.list(entry.name) : [entry])));
  const entries = nested.flat().filter((entry) => !entry.isFolder && isAsset(entry));
  const skip = directory === "" ? 0 : directory.length + 1;
  return new Map(
    await mapConcurrently(entries, async ({ name }) => {
      const [key, file] = [name.slice(skip), await folder.file(name)];
      return [key === TOKENIZER_FILE ? await travellingName(key, file) : key, file] as const;
    }),
  );
}

/** What `--assets` names: a folder, a Hub repository, a checkpoint with its `hf/`, or one file with its other half. */
export async function readGivenAssets({ folder, file }: Location): Promise<Assets> {
  if (file !== undefined) {
    const found = await folder.file(file);
    if (found.size <= MAX_ASSET_BYTES) {
      const half = await readAssets(folder, "", (name) => name === otherHalf(file));
      return new Map([...half, [await travellingName(file, found), found]]);
    }
    throw new ShardsmithError(
      "bad-option",
      `--assets takes configs and tokenizers, and ${file} is too large for one.`,
    );
  }
  const isWrapped = (await folder.has(ASSET_FOLDER)) && !(await hasTransformersConfig(folder));
  const assets = await readAssets(folder, isWrapped ? ASSET_FOLDER : "");
  if (assets.size > 0) return assets;
  throw new ShardsmithError("bad-option", `--assets ${folder.label} has no config or tokenizer files.`);
}

/** Another format may have a config of its own under the same name. */
async function hasTransformersConfig(folder: Folder): Promise<boolean> {
  if (!(await folder.has(CONFIG_FILE))) return false;
  const config = parseJsonObject(await readText(await folder.file(CONFIG_FILE)), CONFIG_FILE);
  return (config.model_type ?? config.architectures) != null;
}

/** Then a lone file with a name from another format is a stray. */
export async function holdsTransformersModel(folder: Folder): Promise<boolean> {
  const hasWeights = (await folder.list()).some(({ name }) => TRANSFORMERS_WEIGHTS.test(name));
  return hasWeights && hasTransformersConfig(folder);
}

export function hasTokenizer(assets: Assets): boolean {
  return [...assets.keys()].some(isVocabulary);
}

/** A given vocabulary replaces every file of the old one, since a loader would prefer some of them. */
export function mergeAssets(own: Assets, given: Assets | undefined): Assets {
  if (!given) return own;
  const isStale = (name: string): boolean =>
    hasTokenizer(given) && (isVocabulary(name) || name === ADDED_TOKENS_FILE);
  return new Map([...[...own].filter(([name]) => !isStale(name)), ...given]);
}

export async function assetText(assets: Assets, name: string): Promise<string | undefined> {
  const asset = assets.get(name);
  return isOnDisk(asset) ? readText(asset) : asset instanceof Uint8Array ? textOf(asset, name) : asset;
}

export async function assetJson(assets: Assets, name: string): Promise<Config | undefined> {
  const text = await assetText(assets, name);
  return text === undefined ? undefined : parseJsonObject(text, name);
}

/** The special tokens are in either file, or in both. */
export async function tokenizerSettings(assets: Assets): Promise<Config> {
  return { ...(await assetJson(assets, SPECIAL_TOKENS_FILE)), ...(await assetJson(assets, SETTINGS_FILE)) };
}

/** One more than the highest token id, where the tokenizer's JSON files tell. */
export async function tokenizerSize(assets: Assets): Promise<number | undefined> {
  const tokenizer = await assetJson(assets, TOKENIZER_FILE);
  const vocabulary = isConfig(tokenizer?.model)
    ? tokenizer.model.vocab
    : await assetJson(assets, "vocab.json");
  if (!Array.isArray(vocabulary) && !isConfig(vocabulary)) return undefined;
  const decoder = (await assetJson(assets, SETTINGS_FILE))?.added_tokens_decoder;
  const ids = [
    ...(Array.isArray(vocabulary) ? [vocabulary.length - 1] : Object.values(vocabulary)),
    ...(Array.isArray(tokenizer?.added_tokens)
      ? tokenizer.added_tokens.filter(isConfig).map(({ id }) => id)
      : []),
    ...Object.values((await assetJson(assets, ADDED_TOKENS_FILE)) ?? {}),
    ...Object.keys(isConfig(decoder) ? decoder : {}).map(Number),
  ];
  return ids.filter(isCount).reduce((size, id) => Math.max(size, id + 1), 0);
}

/** As it is passed on. */
export async function assetBytes(name: string, file: LocalFile): Promise<Buffer> {
  return plainBytes(name, await readBytes(file));
}

/** The assets as output files. Those on disk are read again when they are written, so that a plan holds none. */
export async function assetFiles(
  assets: Assets,
  directory: string,
  notices: string[],
): Promise<OutputFile[]> {
  const sorted = [...assets].sort(([a], [b]) => (a < b ? -1 : 1));
  const fileOf = async ([base, asset]: (typeof sorted)[number]): Promise<OutputFile> => {
    const name = posix.join(directory, base);
    if (!isOnDisk(asset)) return wholeFile(name, asset);
    const plain = isLoadedAsText(base) ? await assetBytes(base, asset) : undefined;
    if (plain) notices.push(...flawNotices(base, plain));
    return {
      name,
      size: plain?.length ?? asset.size,
      framing: async () => [{ offset: 0, bytes: await assetBytes(base, asset) }],
    };
  };
  return mapConcurrently(sorted, fileOf, 1);
}
