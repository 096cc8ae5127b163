import { range } from "./collections.js";
import { withCommas } from "./digits.js";
import { type ErrorCode, ShardsmithError } from "./errors.js";

/** UTF-16 starts with a byte-order mark, or else with ASCII characters, each beside a zero byte. */
const UTF_16_STARTS = [
  ["utf-16le", /^(\xff\xfe|([\s!-~]\0){1,8}$)/],
  ["utf-16be", /^(\xfe\xff|(\0[\s!-~]){1,8}$)/],
] as const;

function encodingOf(bytes: Uint8Array): string {
  const start = String.fromCharCode(...bytes.subarray(0, 16));
  return UTF_16_STARTS.find(([, sign]) => sign.test(start))?.[0] ?? "utf-8";
}

/** Decodes UTF-8 or UTF-16, without byte-order marks. What is neither becomes U+FFFD. */
export function decodeText(bytes: Uint8Array): string {
  return new TextDecoder(encodingOf(bytes)).decode(bytes).replace(/^\ufeff+/, "");
}

/** Undefined for other data, or for text in a code page. `isCut` says that the last character may be incomplete. */
export function decodeExactly(bytes: Uint8Array, isCut = false): string | undefined {
  try {
    const text = new TextDecoder(encodingOf(bytes), { fatal: true }).decode(bytes, { stream: isCut });
    return text.includes("\0") ? undefined : text.replace(/^\ufeff+/, "");
  } catch {
    return undefined;
  }
}

/** Line ends as Python reads them. */
export const withLineFeeds = (text: string): string => text.replace(/\r\n?/g, "\n");

/** The text of a file, however it was saved. A code page is refused, since nothing tells which one it is. */
export function textOf(
  bytes: Uint8Array,
  file: string,
  code: ErrorCode = "damaged-file",
  isCut = false,
): string {
  const text = decodeExactly(bytes, isCut);
  if (text !== undefined) return withLineFeeds(text);
  const lines = withLineFeeds(decodeText(bytes)).split("\n");
  const line = 1 + lines.findIndex((one) => /[\0\ufffd]/.test(one));
  throw new ShardsmithError(
    code,
    `${file} is not text in UTF-8 or UTF-16, from line ${line} on. Save it as UTF-8, uncompressed.`,
  );
}

const UNITS = ["B", "kB", "MB", "GB", "TB", "PB"];

export function formatBytes(bytes: number): string {
  const power = Math.min(UNITS.length - 1, Math.floor(Math.log10(Math.max(1, bytes)) / 3));
  return `${power === 0 ? Math.round(bytes) : (bytes / 1000 ** power).toFixed(1)} ${UNITS[power]}`;
}

/** Reads `5GB` (powers of 1000, as transformers does), `512MiB` or a count of bytes. */
export function parseBytes(text: string): number | undefined {
  const match = /^(\d+(?:\.\d+)?) ?(?:([kmgt])(i?))?b?$/i.exec(text.trim());
  if (!match) return undefined;
  const power = match[2] ? "kmgt".indexOf(match[2].toLowerCase()) + 1 : 0;
  return Math.floor(Number(match[1]) * (match[3] ? 1024 : 1000) ** power);
}

export function formatShape(shape: readonly number[]): string {
  return `[${shape.join(", ")}]`;
}

export function plural(count: number, noun: string): string {
  return `${withCommas(count)} ${noun}${count === 1 ? "" : "s"}`;
}

/** The first few of a list, and how many more there are. */
export function abridge(items: readonly (string | number)[], most = 5): string {
  const rest = items.length - most;
  return items.slice(0, most).join(", ") + (rest > 0 ? ` and ${rest} more` : "");
}

export function zeroPad(value: number, width: number): string {
  return String(value).padStart(width, "0");
}

/** A test for whole names. `*` matches any run of characters, dots too, and `?` matches one. */
export function globMatcher(globs: readonly string[]): (name: string) => boolean {
  const sources = globs.map((glob) =>
    glob
      .replace(/[.+^${}()|[\]\\]/g, "\\$&")
      .replace(/\*+/g, ".*")
      .replaceAll("?", "."),
  );
  const pattern = new RegExp(`^(?:${sources.join("|")})$`, "s");
  return (name) => globs.length > 0 && pattern.test(name);
}

/** ` Did you mean X?` for the candidate within a few edits of `word`, or nothing. */
export function suggestion(word: string, candidates: Iterable<string>): string {
  const scored = [...candidates].map((candidate) => ({ candidate, distance: editDistance(word, candidate) }));
  const [best] = scored.sort((a, b) => a.distance - b.distance);
  return best && best.distance <= Math.max(2, word.length / 4) ? ` Did you mean ${best.candidate}?` : "";
}

function editDistance(a: string, b: string): number {
  let above = range(b.length + 1);
  for (let i = 0; i < a.length; i++) {
    const row = [i + 1];
    for (let j = 0; j < b.length; j++) {
      const replace = (above[j] ?? 0) + (a[i] === b[j] ? 0 : 1);
      row.push(Math.min(replace, (above[j + 1] ?? 0) + 1, (row[j] ?? 0) + 1));
    }
    above = row;
  }
  return above[b.length] ?? 0;
}

/** A command as a POSIX shell must be given it. */
export function shellWords(words: readonly string[]): string {
  return words
    .map((word) => (/^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`))
    .join(" ");
}
