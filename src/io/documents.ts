// Files of text or JSON Lines, as the documents in them.
import { open } from "node:fs/promises";
import { messageOf, ShardsmithError } from "../base/errors.js";
import { decodeText } from "../base/text.js";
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
  const text = decodeText(bytes).replace(/\r\n?/g, "\n");
  if (text.includes("\0")) {
    throw new ShardsmithError(
      "bad-input",
      `${path} is not text. ${flag} takes UTF-8, or UTF-16 with a byte-order mark, uncompressed.`,
    );
  }
  if (!JSON_LINES.test(path)) return text.trim() === "" ? [] : [{ content: text, origin: path }];
  const lines = text.split("\n");
  return parseLines(bytes.length === limit ? lines.slice(0, -1) : lines, path);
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

function* parseLines(lines: readonly string[], path: string): Generator<Document> {
  for (const [index, line] of lines.entries()) {
    if (line.trim() === "") continue;
    const origin = `${path}, line ${index + 1},`;
    const record = parseLine(line, origin);
    const content = isConfig(record)
      ? TEXT_KEYS.map((key) => record[key]).find((value) => value != null)
      : record;
    if (typeof content === "string") {
      if (content !== "") yield { content, origin };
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
    return JSON.parse(line);
  } catch (error) {
    throw new ShardsmithError(
      "bad-input",
      `${origin} is not JSON (${messageOf(error)}). JSON Lines has one value on each line.`,
    );
  }
}
