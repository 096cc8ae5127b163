// A checkpoint's tokenizer: the `tokenizer.json` among its assets, or one that is built from its other files.
import { messageOf, ShardsmithError } from "../base/errors.js";
import { type Config, isConfig, isCount } from "../base/values.js";
import { textConfig } from "../mapping/family.js";
import {
  type Assets,
  assetJson,
  assetText,
  CONFIG_FILE,
  hasTokenizer,
  tokenizerSettings,
  tokenizerSize,
} from "./assets.js";
import type { Checkpoint, ReadRequest } from "./format.js";
import type { Recipe, TokenizerSize } from "./tokenizers/build.js";
import { type Engine, startEngine } from "./tokenizers/engine.js";
import { contentOf, GENERIC_CLASS, isIngredient, SETTINGS_FILE, TOKENIZER_FILE } from "./tokenizers/files.js";
import type { TokenizerRun } from "./tokenizers/run.js";

export { TOKENIZER_FILE, type TokenizerSize };

export interface Tokenizer {
  /** With the special tokens that the model expects around a text. */
  encode(text: string): number[];
  decode(ids: readonly number[]): string;
  /** The tokens that end a generated text. */
  readonly stopIds: ReadonlySet<number>;
}

/** `purpose` names the flag that needs it. */
export async function loadTokenizer(assets: Assets, purpose: string): Promise<Tokenizer> {
  const text = await assetText(assets, TOKENIZER_FILE);
  if (text === undefined) {
    throw new ShardsmithError(
      "not-found",
      `${purpose} needs a tokenizer, and the model has no ${TOKENIZER_FILE}, nor files that one can be built from. ` +
        "--assets DIR|ID|FILE supplies one.",
    );
  }
  const settings = await tokenizerSettings(assets);
  const engine = await startEngine(text, settings).catch((error) => {
    throw new ShardsmithError("unsupported", `${TOKENIZER_FILE} cannot be used: ${messageOf(error)}.`);
  });
  const options = { skip_special_tokens: true, clean_up_tokenization_spaces: false };
  return {
    // A character that has no token, where there is no unknown token either, is left out, as in the Rust library.
    encode: (input) => engine.encode(input).ids.filter(isCount),
    decode: (ids) => (ids.length === 0 ? "" : engine.decode([...ids], options)),
    stopIds: new Set(await stopIds(assets, settings, engine)),
  };
}

async function stopIds(assets: Assets, settings: Config, engine: Engine): Promise<number[]> {
  const stated =
    (await assetJson(assets, "generation_config.json"))?.eos_token_id ??
    textConfig((await assetJson(assets, CONFIG_FILE)) ?? {}).eos_token_id;
  const token = contentOf(settings.eos_token);
  return [stated ?? (token === undefined ? undefined : engine.token_to_id(token))].flat().filter(isCount);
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
