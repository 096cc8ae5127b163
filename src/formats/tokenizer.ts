// A checkpoint's tokenizer, from the `tokenizer.json` among its assets.
import { messageOf, ShardsmithError } from "../base/errors.js";
import { type Config, isConfig, isCount } from "../base/values.js";
import { textConfig } from "../mapping/family.js";
import { type Assets, assetJson, assetText, CONFIG_FILE } from "./assets.js";

export const TOKENIZER_FILE = "tokenizer.json";

export interface Tokenizer {
  /** With the special tokens that the model expects around a text. */
  encode(text: string): number[];
  decode(ids: readonly number[]): string;
  /** The tokens that end a generated text. */
  readonly stopIds: ReadonlySet<number>;
}

/** What we use of @huggingface/tokenizers, whose own declarations do not resolve under Node's module rules. */
interface Engine {
  encode(text: string): { ids: (number | undefined)[] };
  decode(
    ids: number[],
    options: { skip_special_tokens: boolean; clean_up_tokenization_spaces: boolean },
  ): string;
  token_to_id(token: string): number | undefined;
}

/** The library takes other types for these without a word. Old files name none, and it tells them by their keys. */
const MODEL_TYPES = [undefined, "BPE", "Unigram", "WordPiece"];

/** `purpose` names the flag that needs it. */
export async function loadTokenizer(assets: Assets, purpose: string): Promise<Tokenizer> {
  const text = await assetText(assets, TOKENIZER_FILE);
  if (text === undefined) {
    throw new ShardsmithError(
      "not-found",
      `${purpose} needs a tokenizer, and the model has no ${TOKENIZER_FILE}. --assets DIR|ID|FILE supplies one.`,
    );
  }
  const settings = (await assetJson(assets, "tokenizer_config.json")) ?? {};
  const engine = await buildEngine(text, settings);
  const options = { skip_special_tokens: true, clean_up_tokenization_spaces: false };
  return {
    // A character that has no token, where there is no unknown token either, is left out, as in the Rust library.
    encode: (input) => engine.encode(input).ids.filter(isCount),
    decode: (ids) => (ids.length === 0 ? "" : engine.decode([...ids], options)),
    stopIds: new Set(await stopIds(assets, settings, engine)),
  };
}

async function buildEngine(text: string, settings: Config): Promise<Engine> {
  const { Tokenizer: Library } = await import("@huggingface/tokenizers");
  try {
    const description = JSON.parse(text);
    const type = description?.model?.type;
    if (!MODEL_TYPES.includes(type))
      throw new Error(`its model is ${type}, and only BPE, Unigram and WordPiece are run`);
    return new Library(description, settings);
  } catch (error) {
    throw new ShardsmithError("unsupported", `${TOKENIZER_FILE} cannot be used: ${messageOf(error)}.`);
  }
}

async function stopIds(assets: Assets, settings: Config, engine: Engine): Promise<number[]> {
  const stated =
    (await assetJson(assets, "generation_config.json"))?.eos_token_id ??
    textConfig((await assetJson(assets, CONFIG_FILE)) ?? {}).eos_token_id;
  const token = isConfig(settings.eos_token) ? settings.eos_token.content : settings.eos_token;
  return [stated ?? (typeof token === "string" ? engine.token_to_id(token) : undefined)]
    .flat()
    .filter(isCount);
}
