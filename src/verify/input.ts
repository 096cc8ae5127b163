// The tokens that two models are run on.
import { open } from "node:fs/promises";
import { range } from "../base/collections.js";
import { messageOf, ShardsmithError } from "../base/errors.js";
import { seededRandom } from "../base/random.js";
import { decodeText, plural } from "../base/text.js";
import { isConfig } from "../base/values.js";
import type { Checkpoint } from "../formats/format.js";
import { loadTokenizer, TOKENIZER_FILE } from "../formats/tokenizer.js";
import { orAbsent } from "../io/folder.js";
import { checkSequences, type Sequence, tokenCount } from "../runtime/batch.js";
import type { VerifyOptions } from "./options.js";
import type { ExecutionCheck } from "./result.js";

export interface Input {
  readonly kind: ExecutionCheck["input"];
  readonly sequences: readonly Sequence[];
}

/** Text, or token ids. `origin` names it in messages. */
interface Document {
  readonly content: string | Sequence;
  readonly origin: string;
}

const [SEEDED_TOKENS, GIVEN_TOKENS] = [128, 2048];

export async function inputFor(
  a: Checkpoint,
  b: Checkpoint,
  options: VerifyOptions,
  notices: string[],
): Promise<Input> {
  const { prompt, data, tokens, seed = 0 } = options;
  const smaller = a.model.spec.vocab <= b.model.spec.vocab ? a.model.spec : b.model.spec;
  const context = Math.min(a.model.spec.context, b.model.spec.context);
  if (prompt === undefined && data === undefined) {
    const random = seededRandom(seed);
    const ids = range(tokens ?? SEEDED_TOKENS).map(() => Math.floor(random() * smaller.vocab));
    return { kind: "seeded", sequences: cut(ids, context) };
  }

  const [kind, flag] = data === undefined ? (["prompt", "--prompt"] as const) : (["data", "--data"] as const);
  const budget = tokens ?? GIVEN_TOKENS;
  const assets = a.assets.has(TOKENIZER_FILE) ? a.assets : b.assets;
  let tokenizer: ReturnType<typeof loadTokenizer> | undefined;
  const sequences: Sequence[] = [];
  let left = budget;
  for (const { content, origin } of data === undefined
    ? [{ content: prompt ?? "", origin: flag }]
    : await readDocuments(data, budget)) {
    if (typeof content === "string") tokenizer ??= loadTokenizer(assets, flag);
    const ids =
      typeof content === "string"
        ? ((await tokenizer)?.encode(content.slice(0, (left + 1) * MOST_BYTES_A_TOKEN)) ?? [])
        : content;
    const pieces = cut(ids.slice(0, left), context);
    checkSequences(pieces, smaller, origin);
    sequences.push(...pieces);
    left -= ids.length;
    if (left < 0) {
      notices.push(
        `Only the first ${plural(budget, "token")} of ${data ?? flag} are run. --tokens raises that.`,
      );
      break;
    }
  }
  if (tokenCount(sequences) === 0) throw new ShardsmithError("bad-input", `${data ?? flag} gives no tokens.`);
  return { kind, sequences };
}

function cut(ids: Sequence, length: number): Sequence[] {
  return range(Math.ceil(ids.length / length)).map((i) => ids.slice(i * length, (i + 1) * length));
}

/** A corpus may be gigabytes, of which only the start is needed. */
const [MOST_BYTES_A_TOKEN, FEWEST_BYTES] = [64, 16 << 20];
const JSON_LINES = /\.(jsonl|ndjson|json)$/i;
const TEXT_KEYS = ["input_ids", "text", "content", "prompt"];

async function readDocuments(path: string, budget: number): Promise<Iterable<Document>> {
  const limit = Math.max(FEWEST_BYTES, budget * MOST_BYTES_A_TOKEN);
  const bytes = await readStart(path, limit);
  const text = decodeText(bytes).replace(/\r\n?/g, "\n");
  if (text.includes("\0")) {
    throw new ShardsmithError(
      "bad-input",
      `${path} is not text. --data takes UTF-8, or UTF-16 with a byte-order mark, uncompressed.`,
    );
  }
  if (!JSON_LINES.test(path)) return text.trim() === "" ? [] : [{ content: text, origin: path }];
  const lines = text.split("\n");
  return parseLines(bytes.length === limit ? lines.slice(0, -1) : lines, path);
}

async function readStart(path: string, limit: number): Promise<Uint8Array> {
  const handle = await orAbsent(open(path));
  if (!handle) throw new ShardsmithError("not-found", `--data ${path} does not exist.`);
  try {
    if ((await handle.stat()).isDirectory())
      throw new ShardsmithError("bad-input", `--data takes a file, and ${path} is a folder.`);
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
