// Files of text or JSON Lines, as the documents in them.
import { open } from "node:fs/promises";
import { messageOf, ShardsmithError } from "../base/errors.js";
import { parsePlainJson } from "../base/json.js";
import { formatBytes, textOf } from "../base/text.js";
import { isConfig } from "../base/values.js";
import { orAbsent } from "./folder.js";

/** Text, or token ids. `origin` names it in messages. */
export interface Document {
  readonly content: string | readonly number[];
  readonly origin: string;
}

/** A corpus may be gigabytes, of which only the start is needed. */
export const MOST_BYTES_A_TOKEN = 64;
const FEWEST_BYTES = 16 << 20;
const JSON_LINES = /\.(jsonl|ndjson|json)$/i;
const TEXT_KEYS = ["input_ids", "text", "content", "prompt"];

/** Enough of the file for `budget` tokens. */
export async function readDocuments(path: string, budget: number, flag: string): Promise<Iterable<Document>> {
  const limit = Math.max(FEWEST_BYTES, budget * MOST_BYTES_A_TOKEN);
  const bytes = await readStart(path, limit, flag);
  const isCut = bytes.length === limit;
  const text = textOf(bytes, `${flag} ${path}`, "bad-input", isCut);
  if (!JSON_LINES.test(path))
    return text.trim() === "" ? [] : [{ content: withoutBlankEnds(text), origin: path }];
  const lines = text.split("\n");
  return documentsIn(wholeRecords(text, path) ?? lineRecords(isCut ? lines.slice(0, -1) : lines, path));
}

/** Of a file that is read whole. */
const MOST_BYTES = 256 << 20;

/** A document for each line. A blank one counts, since files go together by line; at the end, only up to `fewest`. */
export async function readLines(path: string, flag: string, fewest = 0): Promise<Document[]> {
  const bytes = await readStart(path, MOST_BYTES, flag);
  if (bytes.length === MOST_BYTES)
    throw new ShardsmithError(
      "bad-input",
      `${flag} ${path} has ${formatBytes(MOST_BYTES)} or more. Split it.`,
    );
  const text = textOf(bytes, `${flag} ${path}`, "bad-input");
  const lines = text.replace(/\n$/, "").split("\n");
  const count = Math.max(fewest, lines.findLastIndex((line) => line.trim() !== "") + 1);
  const documents = JSON_LINES.test(path)
    ? [...documentsIn(wholeRecords(text, path) ?? lineRecords(lines, path), true)]
    : lines.slice(0, count).map((content, i) => ({ content, origin: `${path}, line ${i + 1},` }));
  if (documents.length === 0) throw new ShardsmithError("bad-input", `${flag} ${path} is empty.`);
  return documents;
}

/** Blank lines inside a text are a part of it, and those around it are not. */
function withoutBlankEnds(text: string): string {
  const start = text.lastIndexOf("\n", text.length - text.trimStart().length) + 1;
  const end = text.indexOf("\n", text.trimEnd().length) + 1;
  return text.slice(start, end || undefined);
}

async function readStart(path: string, limit: number, flag: string): Promise<Uint8Array> {
  const handle = await orAbsent(open(path));
  if (!handle) throw new ShardsmithError("not-found", `${flag} ${path} does not exist.`);
  try {
    if ((await handle.stat()).isDirectory())
      throw new ShardsmithError("bad-input", `${flag} takes a file, and ${path} is a folder.`);
    const buffer = Buffer.allocUnsafe(limit);
    for (let size = 0; ; ) {
      const { bytesRead } = await handle.read(buffer, size, limit - size, null);
      size += bytesRead;
      if (bytesRead === 0 || size === limit) return buffer.subarray(0, size);
    }
  } finally {
    await handle.close();
  }
}

type Entry = readonly [record: unknown, origin: string];

/** For a file that is one JSON value, on any number of lines: a record, or a list of them. */
function wholeRecords(text: string, path: string): Entry[] | undefined {
  try {
    const value = parsePlainJson(text);
    return Array.isArray(value) && typeof value[0] !== "number"
      ? value.map((record, index) => [record, `${path}, item ${index + 1},`])
      : [[value, `${path}, line ${text.slice(0, text.search(/\S/)).split("\n").length},`]];
  } catch {
    return undefined;
  }
}

function* lineRecords(lines: readonly string[], path: string): Generator<Entry> {
  for (const [index, line] of lines.entries()) {
    const origin = `${path}, line ${index + 1},`;
    // Trimming also takes the byte-order marks of files that were joined.
    if (line.trim() !== "") yield [parseLine(line.trim(), origin), origin];
  }
}

function* documentsIn(entries: Iterable<Entry>, keepsEmpty = false): Generator<Document> {
  for (const [record, origin] of entries) {
    const content = isConfig(record)
      ? TEXT_KEYS.map((key) => record[key]).find((value) => value != null)
      : record;
    if (typeof content === "string") {
      if (content !== "" || keepsEmpty) yield { content, origin };
    } else if (Array.isArray(content) && content.every((id) => typeof id === "number")) {
      yield { content, origin };
    } else {
      throw new ShardsmithError(
        "bad-input",
        `${origin} has no text. Give a string, a list of token ids, or an object with one under ${TEXT_KEYS.join(", ")}.`,
      );
    }
  }
}

function parseLine(line: string, origin: string): unknown {
  try {
    return parsePlainJson(line);
  } catch (error) {
    throw new ShardsmithError(
      "bad-input",
      `${origin} is not JSON (${messageOf(error)}). JSON Lines has one value on each line.`,
    );
  }
}
