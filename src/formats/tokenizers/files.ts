// Which small files make up a tokenizer. Names find them, and their first bytes tell their kind.

import { decodeText } from "../../base/text.js";
import { isConfig, type Value } from "../../base/values.js";
import { type LocalFile, withBytes } from "../../io/files.js";

export const TOKENIZER_FILE = "tokenizer.json";
export const SETTINGS_FILE = "tokenizer_config.json";
export const SPECIAL_TOKENS_FILE = "special_tokens_map.json";
export const ADDED_TOKENS_FILE = "added_tokens.json";
/** The class of transformers that runs a tokenizer.json as it is. */
export const GENERIC_CLASS = "PreTrainedTokenizerFast";

/** What the classes of translation models load. */
export const TRANSLATION_FILES = {
  sourceVocab: "vocab-src.json",
  targetVocab: "vocab-tgt.json",
  vocab: "vocab.json",
  merges: "merges.txt",
  m2m100: "sentencepiece.bpe.model",
  marianSource: "source.spm",
  marianTarget: "target.spm",
  marianTargetVocab: "target_vocab.json",
  t5: "spiece.model",
} as const;

export const MODEL_NAME = /\.(model(\.v\d+)?|tiktoken)$/;
export const VOCAB_NAME = /vocab.*\.json$|^encoder\.json$/;
export const MERGES_NAME = /merges.*\.txt$|^vocab\.bpe$/;

export type FileKind = "sentencepiece" | "rank-lines" | "rank-list" | "vocab" | "merges";

/** The name that a file travels under if its own does not say what it is. */
export const USUAL_NAMES: Readonly<Record<FileKind, string>> = {
  sentencepiece: "tokenizer.model",
  "rank-lines": "tokenizer.model",
  "rank-list": "tiktoken_vocab.json",
  vocab: "vocab.json",
  merges: "merges.txt",
};

/** Whether a tokenizer.json can be built from a file of this name, alone or with its other half. */
export function isIngredient(name: string): boolean {
  return [MODEL_NAME, VOCAB_NAME, MERGES_NAME].some((pattern) => pattern.test(name));
}

/** `gpt2-merges.txt` for `gpt2-vocab.json`, and the other way. */
export function otherHalf(name: string): string | undefined {
  if (VOCAB_NAME.test(name))
    return name === "encoder.json" ? "vocab.bpe" : name.replace(/vocab(.*)json$/, "merges$1txt");
  if (MERGES_NAME.test(name))
    return name === "vocab.bpe" ? "encoder.json" : name.replace(/merges(.*)txt$/, "vocab$1json");
  return undefined;
}

const HEAD_BYTES = 256;
const RANK_LINES = /^\s*[A-Za-z0-9+/]+={0,2}[ \t]+\d+[ \t]*[\r\n]/;
const SIGNATURES: readonly (readonly [FileKind, RegExp])[] = [
  ["rank-lines", RANK_LINES],
  ["rank-list", /^\s*\[\s*\{\s*"(rank|token_bytes|token_str)"/],
  ["merges", /^\s*#version/],
  // Field 1, a piece, and its length. Inside it field 1, the text, and a length that is a control character.
  ["sentencepiece", /^\n.\n\p{Cc}/su],
];

export const isRankLines = (text: string): boolean => RANK_LINES.test(text);

/** Undefined for anything else. A `vocab.json` has no signature. */
export async function kindOf(file: LocalFile): Promise<FileKind | undefined> {
  const head = decodeText(await withBytes(file, (source) => source.read(0, Math.min(HEAD_BYTES, file.size))));
  return SIGNATURES.find(([, signature]) => signature.test(head))?.[0];
}

/** Megatron takes a vocabulary of any name, and Megatron-Bridge saves a list of ranks as `tokenizer.json`. */
export async function travellingName(name: string, file: LocalFile, expected?: FileKind): Promise<string> {
  if (isIngredient(name)) return name;
  const kind = (await kindOf(file)) ?? (name === TOKENIZER_FILE ? undefined : expected);
  return kind ? USUAL_NAMES[kind] : name;
}

/** transformers writes a token as a string, or as an object with its flags. */
export function contentOf(token: Value | undefined): string | undefined {
  const content = isConfig(token) ? token.content : token;
  return typeof content === "string" ? content : undefined;
}
