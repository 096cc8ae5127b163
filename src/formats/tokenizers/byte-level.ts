// BPE over bytes: tiktoken's lists of ranks, and `vocab.json` with `merges.txt`.
import { range } from "../../base/collections.js";
import { damaged, messageOf, refuseIfAny, ShardsmithError } from "../../base/errors.js";
import { isConfig, isCount } from "../../base/values.js";
import { type Merge, type Pipeline, splitStep, type Tokens } from "./description.js";

/** Far more than any vocabulary has. It bounds the arrays that a file's ids can ask for. */
export const MAX_TOKENS = 1 << 22;
const BASE64 = /^[A-Za-z0-9+/]+={0,2}$/;

/** A byte is spelled as its own Latin-1 character if that is visible, and the others in turn from U+0100. */
const INVISIBLE = range(256).filter(
  (byte) => byte <= 0x20 || (byte >= 0x7f && byte <= 0xa0) || byte === 0xad,
);
const ALPHABET = range(256).map((byte) =>
  String.fromCharCode(INVISIBLE.includes(byte) ? 0x100 + INVISIBLE.indexOf(byte) : byte),
);
const SPELLED_IN_BYTES = /^[!-~¡-¬®-Ń]+$/;

const spell = (base64: string): string =>
  Buffer.from(base64, "base64")
    .toString("latin1")
    .replace(/[^!-~¡-¬®-ÿ]/g, (byte) => ALPHABET[byte.charCodeAt(0)] ?? byte);

/** Those that are not blank, one at a time, since there may be a quarter of a million. */
function* linesOf(text: string): Generator<{ words: string[]; number: number }> {
  for (const [i, line] of text.split("\n").entries()) {
    const words = line.match(/[^ \t]+/g);
    if (words) yield { words, number: i + 1 };
  }
}

/** Each line has a token's bytes in base64, a space, and its rank. */
export function parseRankLines(text: string, file: string): Tokens {
  const entries = Array.from(linesOf(text), ({ words: [bytes = "", rank = "", ...rest], number }) => {
    if (BASE64.test(bytes) && /^\d+$/.test(rank) && rest.length === 0)
      return [spell(bytes), Number(rank)] as const;
    throw damaged(file, `is a tiktoken file, but line ${number} is not a token in base64 and its rank`);
  });
  return withEveryByte(byId(entries, file), file);
}

/** Megatron's JSON: a list of `rank` and `token_bytes`. */
export function parseRankList(text: string, file: string): Tokens {
  const list = parse(text, file);
  const entries = (Array.isArray(list) ? list : [list]).map((entry: unknown, i) => {
    const { rank, token_bytes: bytes } = isConfig(entry) ? entry : { rank: null, token_bytes: null };
    if (rank === i && typeof bytes === "string" && BASE64.test(bytes)) return [spell(bytes), i] as const;
    throw damaged(file, `is a list of tiktoken ranks, but entry ${i} lacks that rank or its token_bytes`);
  });
  return withEveryByte(byId(entries, file), file);
}

export function parseVocabulary(text: string, file: string): Tokens {
  const ids = parse(text, file);
  const entries = isConfig(ids) ? Object.entries(ids) : [];
  if (entries.length === 0) throw damaged(file, "is not a map from tokens to ids");
  return byId(entries, file);
}

export function parseMerges(text: string, file: string, tokens: Tokens, vocabularyFile: string): Merge[] {
  const known = new Set(tokens);
  const problems: string[] = [];
  const lines = [...linesOf(text)].filter(({ words }, i) => i > 0 || !words[0]?.startsWith("#version"));
  const merges = lines.map(({ words: [left = "", right = "", ...rest], number }): Merge => {
    if (right === "" || rest.length > 0) throw damaged(file, `does not have two tokens on line ${number}`);
    const token = left + right;
    if (!SPELLED_IN_BYTES.test(token) || token.endsWith("</w>")) {
      throw new ShardsmithError(
        "unsupported",
        `${file} is not byte-level BPE: line ${number} makes ${token}. --assets takes its tokenizer.json.`,
      );
    }
    const stranger = [left, right, token].find((part) => !known.has(part));
    if (stranger !== undefined) problems.push(`line ${number}: ${stranger}`);
    return [left, right];
  });
  if (merges.length === 0 && tokens.some((token) => token?.length === 2))
    throw damaged(file, `has no merges, though ${vocabularyFile} has merged tokens`);
  refuseIfAny(
    "damaged-file",
    `${file} needs tokens that ${vocabularyFile} lacks. Are they a pair?`,
    problems,
  );
  return merges;
}

/** The plain parser is several times faster than the one for configs, and a vocabulary has no floats. */
function parse(text: string, file: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    throw damaged(file, `is not valid JSON (${messageOf(error)})`);
  }
}

function byId(entries: readonly (readonly [token: string, id: unknown])[], file: string): Tokens {
  const tokens: string[] = [];
  for (const [token, id] of entries) {
    if (!isCount(id) || id >= MAX_TOKENS) throw damaged(file, `gives ${token} the id ${JSON.stringify(id)}`);
    if (tokens[id] !== undefined)
      throw damaged(file, `gives the id ${id} to both ${tokens[id]} and ${token}`);
    tokens[id] = token;
  }
  return tokens;
}

/** tiktoken stops at a byte that has no token. Other libraries would drop it without a word. */
function withEveryByte(tokens: Tokens, file: string): Tokens {
  const singles = new Set(tokens.filter((token) => token?.length === 1));
  const lacking = ALPHABET.findIndex((letter) => !singles.has(letter));
  if (lacking >= 0) throw damaged(file, `has no token for the byte ${lacking}`);
  return tokens;
}

export interface WordRules {
  /** What cuts a text into words. The library has its own, for a vocabulary that comes with its merges. */
  readonly pattern?: string | undefined;
  readonly nfc?: boolean | undefined;
  readonly addsPrefixSpace?: boolean;
}

export function byteLevelPipeline(
  model: object,
  { pattern, nfc, addsPrefixSpace = false }: WordRules,
): Pipeline {
  const bytes = { type: "ByteLevel", add_prefix_space: addsPrefixSpace, trim_offsets: true, use_regex: true };
  const afterSplit = { ...bytes, add_prefix_space: false, use_regex: false };
  return {
    normalizer: nfc ? { type: "NFC" } : null,
    pre_tokenizer:
      pattern === undefined ? bytes : { type: "Sequence", pretokenizers: [splitStep(pattern), afterSplit] },
    decoder: bytes,
    model,
  };
}
