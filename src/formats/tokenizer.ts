// A checkpoint's tokenizer: the `tokenizer.json` among its assets, or one that is built from its other files.
import { present, ShardsmithError } from "../base/errors.js";
import { type Config, isConfig, isCount } from "../base/values.js";
import { textConfig } from "../mapping/family.js";
import type { ModelSpec } from "../model/spec.js";
import { hasEncoder } from "../model/stacks.js";
import {
  type Assets,
  assetJson,
  assetText,
  CONFIG_FILE,
  GENERATION_FILE,
  hasTokenizer,
  tokenizerSettings,
  tokenizerSize,
} from "./assets.js";
import type { Checkpoint, ReadRequest } from "./format.js";
import type { Recipe, TokenizerSize } from "./tokenizers/build.js";
import { type Codec, describedCodec } from "./tokenizers/codec.js";
import { contentOf, GENERIC_CLASS, isIngredient, SETTINGS_FILE, TOKENIZER_FILE } from "./tokenizers/files.js";
import { languageTag, taggingEncoder } from "./tokenizers/languages.js";
import type { TokenizerRun } from "./tokenizers/run.js";

export { TOKENIZER_FILE, type TokenizerSize };

export interface Tokenizer {
  /** With the special tokens that the model expects around a text. */
  encode(text: string): number[];
  decode(ids: readonly number[]): string;
  /** The tokens that end a generated text. */
  readonly stopIds: ReadonlySet<number>;
  /** The id of the token that stands for a language, in the target's vocabulary. Throws if there is none. */
  tagOf(language: string, flag: string): number;
  readonly notices: readonly string[];
}

/** `purpose` names the flag that needs it, and `language` is that of the texts to be encoded. */
export async function loadTokenizer(
  assets: Assets,
  spec: ModelSpec,
  purpose: string,
  language?: string,
): Promise<Tokenizer> {
  const settings = await tokenizerSettings(assets);
  const codec = await loadCodec(assets, spec, settings);
  if (!codec) {
    throw new ShardsmithError(
      "not-found",
      `${purpose} needs a tokenizer, and the model has no ${TOKENIZER_FILE}, nor files that one can be built from. ` +
        "--assets DIR|ID|FILE supplies one.",
    );
  }
  const stop = await stopIds(assets, settings, codec, spec);
  const { encode, notices } = taggingEncoder(codec, settings, language, stop[0]);
  return {
    encode,
    decode: (ids) => (ids.length === 0 ? "" : codec.decode(ids)),
    stopIds: new Set(stop),
    tagOf: (name, flag) => languageTag(codec, "target", name, flag),
    notices: [...(codec.notices ?? []), ...notices],
  };
}

/** Undefined if the assets hold no tokenizer that can be run. */
async function loadCodec(assets: Assets, spec: ModelSpec, settings: Config): Promise<Codec | undefined> {
  const text = await assetText(assets, TOKENIZER_FILE);
  if (text !== undefined) return describedCodec(text, settings);
  return hasEncoder(spec)
    ? (await import("./tokenizers/translation.js")).translationCodec(assets, settings)
    : undefined;
}

/** generation_config.json, or else the keys that older configs have for the same. */
export async function generationConfig(assets: Assets): Promise<Config> {
  const config = textConfig((await assetJson(assets, CONFIG_FILE)) ?? {});
  const own = await assetJson(assets, GENERATION_FILE);
  const ids = Object.entries(config).filter(([key]) => /^(bos|eos|pad|decoder_start)_token_id$/.test(key));
  return own ? { ...own, ...Object.fromEntries(ids.filter(([key]) => own[key] == null)) } : config;
}

/** Where no config names it: T5 starts with its padding token, and fairseq's models with their last. */
export function decoderStart(spec: ModelSpec, config: Config): number {
  const usual = spec.positions === "relative" ? [config.pad_token_id, 0] : [config.eos_token_id, 2];
  return present([config.decoder_start_token_id, ...usual].find(isCount));
}

async function stopIds(assets: Assets, settings: Config, codec: Codec, spec: ModelSpec): Promise<number[]> {
  const stated = (await generationConfig(assets)).eos_token_id;
  const token = contentOf(settings.eos_token) ?? (hasEncoder(spec) ? "</s>" : undefined);
  return [stated ?? (token === undefined ? undefined : codec.idOf(token, "target"))].flat().filter(isCount);
}

type Request = Pick<ReadRequest, "assets" | "notices">;

/** Most jobs have a tokenizer.json, and do not pay for loading this. */
const builder = (): Promise<typeof import("./tokenizers/build.js")> => import("./tokenizers/build.js");

/** A fault in what `--assets` names stops the job. One in the checkpoint's own files only leaves them as they are. */
async function attempt<T>(
  assets: Assets,
  run: TokenizerRun,
  { assets: given, notices }: Request,
  use: (recipe: Recipe) => Promise<T>,
): Promise<T | undefined> {
  if (assets.has(TOKENIZER_FILE) || ![...assets.keys()].some(isIngredient)) return undefined;
  const isGiven = given !== undefined && hasTokenizer(given);
  try {
    const recipe = await (await builder()).readRecipe(assets, run, isGiven && !given?.has(SETTINGS_FILE));
    return recipe && (await use(recipe));
  } catch (error) {
    if (!(error instanceof ShardsmithError) || isGiven) throw error;
    const notice = `No ${TOKENIZER_FILE} is built, and the tokenizer's files stay as they are: ${error.message}`;
    if (!notices.includes(notice)) notices.push(notice);
    return undefined;
  }
}

/** Reads the vocabulary, and builds nothing. */
export async function measureTokenizer(
  assets: Assets,
  run: TokenizerRun,
  request: Request,
): Promise<TokenizerSize | undefined> {
  const sizes = await attempt(assets, run, request, async (recipe) => (await builder()).sizesOf(recipe));
  if (sizes) return sizes;
  const size = await tokenizerSize(assets);
  return size === undefined ? undefined : { certain: size, likely: size };
}

/** Adds a tokenizer.json and its config where there are only the files that they can be built from. */
export async function withBuiltTokenizer(checkpoint: Checkpoint, request: Request): Promise<Checkpoint> {
  const { assets, tokenizerRun = {}, model, family } = checkpoint;
  if (hasEncoder(model.spec)) return checkpoint; // Their classes frame a text in ways of their own.
  const target = { vocab: model.spec.vocab, type: family?.name };
  const built = await attempt(assets, tokenizerRun, request, async (recipe) =>
    (await builder()).buildTokenizer(recipe, assets, target, request.notices),
  );
  return built ? { ...checkpoint, assets: built } : checkpoint;
}

/** What the tokenizer adds to a config.json that we generate, or to one beside a tokenizer that we built. */
export async function tokenizerKeys(assets: Assets, vocab: number): Promise<Config> {
  const isBuilt = typeof assets.get(TOKENIZER_FILE) === "string";
  const text = isBuilt || !assets.has(CONFIG_FILE) ? await assetText(assets, TOKENIZER_FILE) : undefined;
  if (text === undefined) return {};
  const settings = await tokenizerSettings(assets);
  const added = addedTokensOf(text);
  const ids = ["bos_token", "eos_token"].flatMap((role): [string, number | null][] => {
    const id = added.find(({ content }) => content === contentOf(settings[role]))?.id;
    // Left out, the id would be the model class's default, which is some other vocabulary's.
    return isCount(id) && id < vocab ? [[`${role}_id`, id]] : isBuilt ? [[`${role}_id`, null]] : [];
  });
  // Where no class is named, transformers takes that of the model type, which has rules of its own.
  const needsClass = isBuilt && settings.tokenizer_class == null;
  return { ...Object.fromEntries(ids), ...(needsClass ? { tokenizer_class: GENERIC_CLASS } : {}) };
}

/** A file that only travels need not be valid. */
function addedTokensOf(text: string): Config[] {
  try {
    return JSON.parse(text).added_tokens.filter(isConfig);
  } catch {
    return [];
  }
}
