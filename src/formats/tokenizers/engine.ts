// @huggingface/tokenizers, with the two steps mended in which it gives other ids than the Rust library.
import type { Config } from "../../base/values.js";
import { charsmapNormalizer } from "./charsmap.js";

/** What we use of the library, whose own declarations do not resolve under Node's module rules. */
export interface Engine {
  encode(text: string, options?: { add_special_tokens: boolean }): { ids: (number | undefined)[] };
  decode(
    ids: number[],
    options: { skip_special_tokens: boolean; clean_up_tokenization_spaces: boolean },
  ): string;
  token_to_id(token: string): number | undefined;
  readonly normalizer: Normalizer | null;
  readonly model: { encode(words: string[]): string[] };
}

interface Normalizer {
  readonly normalizers?: readonly (Normalizer | null)[];
  readonly charsmap?: string | null;
  normalize(text: string): string;
}

/** The library takes other types for these without a word. Old files name none, and it tells them by their keys. */
const MODEL_TYPES = [undefined, "BPE", "Unigram", "WordPiece"];

/** Throws a plain error if `text`, a tokenizer.json, cannot be run. */
export async function startEngine(text: string, settings: Config): Promise<Engine> {
  const { Tokenizer } = await import("@huggingface/tokenizers");
  const description = JSON.parse(text);
  const type = description?.model?.type;
  if (!MODEL_TYPES.includes(type))
    throw new Error(`its model is ${type}, and only BPE, Unigram and WordPiece are run`);
  const engine: Engine = new Tokenizer(description, settings);
  applyCharsmaps(engine.normalizer);
  if (type === "Unigram" && description.model.byte_fallback) fallBackOnBytes(engine);
  return engine;
}

/** The library takes every character map for NFKC. */
function applyCharsmaps(step: Normalizer | null): void {
  step?.normalizers?.forEach(applyCharsmaps);
  if (!step?.charsmap) return;
  const normalize = charsmapNormalizer(Buffer.from(step.charsmap, "base64"));
  if (!normalize) throw new Error("its character map is cut short");
  step.normalize = normalize;
}

/** The library does this for BPE only. */
function fallBackOnBytes(engine: Engine): void {
  const encode = engine.model.encode.bind(engine.model);
  const bytePiece = (byte: number): string => `<0x${byte.toString(16).toUpperCase().padStart(2, "0")}>`;
  engine.model.encode = (words) =>
    encode(words).flatMap((piece) =>
      engine.token_to_id(piece) === undefined ? Array.from(Buffer.from(piece), bytePiece) : piece,
    );
}
