// Python and the Rust tokenizers load only plain UTF-8, so the files that they read are passed on in that form.
import { messageOf } from "../base/errors.js";
import { parseJsonObject } from "../base/json.js";
import { decodeExactly, textOf, withLineFeeds } from "../base/text.js";
import { isRankLines, MERGES_NAME, MODEL_NAME } from "./tokenizers/files.js";

/** A token may hold a carriage return. So one is a line end only where every line ends alike. */
function withTokenLines(text: string): string {
  if (!text.includes("\n")) return text.replaceAll("\r", "\n");
  return /(?<!\r)\n/.test(text) ? text : text.replaceAll("\r\n", "\n");
}

const withoutBlankLines = (text: string): string => text.replace(/(?<=^|\n)[ \t]*\n/g, "");

/** For lists whose tokens hold no white space. */
const tidied = (text: string): string =>
  withoutBlankLines(withLineFeeds(text).replace(/(?<![ \t])[ \t]+(?=\n|$)/g, ""));

/** Byte-level BPE spells a space Ġ, and a carriage return č. */
const cleanMerges = (text: string): string =>
  text.includes("Ġ") && !text.includes("▁") ? tidied(text) : withoutBlankLines(withTokenLines(text));

/** JSON has raw line ends only between its values, and Python and Jinja read all of them as line feeds. */
const CLEANERS: readonly (readonly [name: RegExp, clean: (text: string) => string | undefined])[] = [
  [/\.(json|jinja|py)$/, withLineFeeds],
  [MERGES_NAME, cleanMerges],
  // Here a line's number is its token's id, so a blank one counts.
  [/vocab.*\.txt$/, withTokenLines],
  [MODEL_NAME, (text) => (isRankLines(text) ? tidied(text) : undefined)],
];

export const isLoadedAsText = (name: string): boolean => CLEANERS.some(([pattern]) => pattern.test(name));

/** The same bytes, unless a loader reads the file and it has a byte-order mark, is UTF-16 or has other line ends. */
export function plainBytes(name: string, bytes: Buffer): Buffer {
  const clean = CLEANERS.find(([pattern]) => pattern.test(name))?.[1];
  // A tokenizer.json has tens of megabytes, and is nearly always plain.
  const isPlainJson = name.endsWith(".json") && bytes[0] === 0x7b && bytes[1] !== 0 && !bytes.includes("\r");
  const text = clean && !isPlainJson ? decodeExactly(bytes) : undefined;
  const cleaned = text === undefined ? undefined : clean?.(text);
  return cleaned === undefined ? bytes : Buffer.from(cleaned);
}

/** What transformers reads as it loads a model or its tokenizer, and a conversion need not. */
const SETTINGS = /^(\w+_config|special_tokens_map|added_tokens|chat_template)\.json$|\.jinja$/;

/** For a file that is passed on though it would stop a loader. */
export function flawNotices(name: string, bytes: Buffer): string[] {
  if (!SETTINGS.test(name)) return [];
  try {
    const text = textOf(bytes, name);
    if (name.endsWith(".json")) parseJsonObject(text, name);
    return [];
  } catch (error) {
    return [`${messageOf(error)} It is passed on as it is, and will not load.`];
  }
}
