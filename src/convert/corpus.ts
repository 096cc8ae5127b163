// From files of text or JSON Lines, or a prompt, to sequences of tokens within a budget.
import { range } from "../base/collections.js";
import { ShardsmithError } from "../base/errors.js";
import type { Assets } from "../formats/assets.js";
import { loadTokenizer, type Tokenizer } from "../formats/tokenizer.js";
import { type Document, MOST_BYTES_A_TOKEN } from "../io/documents.js";
import type { ModelSpec } from "../model/spec.js";
import { checkSequences, type Sequence } from "../runtime/batch.js";

export interface Corpus {
  /** Each source of documents, under its name for messages. */
  readonly sources: readonly (readonly [name: string, documents: Iterable<Document>])[];
  readonly flag: string;
  readonly budget: number;
  /** The longest sequence. A longer document is cut into several. */
  readonly length: number;
  /** For a tokenizer that tags a text with its language. */
  readonly language?: string | undefined;
}

/** The sources take turns, so that each has its share of the budget. `isCut` says that some tokens were left out. */
export async function tokenize(
  corpus: Corpus,
  assets: Assets,
  spec: ModelSpec,
): Promise<{ sequences: Sequence[]; isCut: boolean }> {
  let loading: Promise<Tokenizer> | undefined;
  const tokenizer = (): Promise<Tokenizer> =>
    (loading ??= loadTokenizer(assets, spec, corpus.flag, corpus.language));
  const streams = corpus.sources.map(([name, documents]) =>
    sequencesOf(name, documents, corpus, tokenizer, spec),
  );
  const sequences: Sequence[] = [];
  let left = corpus.budget;
  for (let stream = streams.shift(); stream; stream = streams.shift()) {
    const { done, value } = await stream.next();
    if (done) continue;
    if (left > 0) sequences.push(value.slice(0, left));
    left -= value.length;
    if (left < 0) break;
    streams.push(stream);
  }
  return { sequences, isCut: left < 0 };
}

async function* sequencesOf(
  name: string,
  documents: Iterable<Document>,
  { budget, length }: Corpus,
  tokenizer: () => Promise<Tokenizer>,
  spec: ModelSpec,
): AsyncGenerator<Sequence> {
  let isEmpty = true;
  for (const { content, origin } of documents) {
    const ids =
      typeof content === "string"
        ? (await tokenizer()).encode(content.slice(0, (budget + 1) * MOST_BYTES_A_TOKEN))
        : content;
    const pieces = cut(ids, length);
    checkSequences(pieces, spec, origin);
    isEmpty &&= pieces.length === 0;
    yield* pieces;
  }
  if (isEmpty) throw new ShardsmithError("bad-input", `${name} gives no tokens.`);
}

export function cut(ids: Sequence, length: number): Sequence[] {
  return range(Math.ceil(ids.length / length)).map((i) => ids.slice(i * length, (i + 1) * length));
}
