// Python and the Rust tokenizers load only plain UTF-8, so the files that they read are passed on in that form.
import { decodeExactly, withLineFeeds } from "../base/text.js";
import { isRankLines, MERGES_NAME, MODEL_NAME } from "./tokenizers/files.js";

/** A token may hold a carriage return. So one is a line end only where every line ends alike. */
function withTokenLines(text: string): string {
  if (!text.includes("\n")) return text.replaceAll("\r", "\n");
  return /(?<!\r)\n/.test(text) ? text : text.replaceAll("\r\n", "\n");
}

const withoutBlankLines = (text: string): string => text.replace(/(?<=^|\n)[ \t]*\n/g, "");

/** JSON has raw line ends only between its values, and Python and Jinja read all of them as line feeds. */
const CLEANERS: readonly (readonly [name: RegExp, clean: (text: string) => string | undefined])[] = [
  [/\.(json|jinja|py)$/, withLineFeeds],
  [MERGES_NAME, (text) => withoutBlankLines(withTokenLines(text))],
  // Here a line's number is its token's id, so a blank one counts.
  [/vocab.*\.txt$/, withTokenLines],
  [MODEL_NAME, (text) => (isRankLines(text) ? withoutBlankLines(withLineFeeds(text)) : undefined)],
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
