// The text of a `tokenizer.json`, and the steps that such a file is made of.
import type { Config } from "../../base/values.js";

/** By id. An id may have no token. */
export type Tokens = readonly (string | undefined)[];
export type Merge = readonly [left: string, right: string];

/** A token that is found in the text before anything else is done to it. */
export interface AddedToken {
  readonly id: number;
  readonly content: string;
  readonly single_word: boolean;
  readonly lstrip: boolean;
  readonly rstrip: boolean;
  readonly normalized: boolean;
  readonly special: boolean;
}

export interface Pipeline {
  readonly normalizer: Config | null;
  readonly pre_tokenizer: Config | null;
  readonly decoder: Config;
  readonly model: object;
}

/** What is put around every text. */
export interface Frame {
  readonly before: readonly AddedToken[];
  readonly after: readonly AddedToken[];
}

export function specialToken(id: number, content: string): AddedToken {
  return { id, content, single_word: false, lstrip: false, rstrip: false, normalized: false, special: true };
}

export function tokenizerJson(pipeline: Pipeline, added: readonly AddedToken[], frame: Frame): string {
  const { normalizer, pre_tokenizer, decoder, model } = pipeline;
  const description = {
    version: "1.0",
    truncation: null,
    padding: null,
    added_tokens: added.toSorted((a, b) => a.id - b.id),
    normalizer,
    pre_tokenizer,
    post_processor: template(frame),
    decoder,
    model,
  };
  return `${JSON.stringify(description)}\n`;
}

function template({ before, after }: Frame): Config {
  const framed = (id: string, type_id: number): Config[] => {
    const mark = ({ content }: AddedToken): Config => ({ SpecialToken: { id: content, type_id } });
    return [...before.map(mark), { Sequence: { id, type_id } }, ...after.map(mark)];
  };
  const tokens = [...before, ...after].map(({ id, content }) => [
    content,
    { id: content, ids: [id], tokens: [content] },
  ]);
  return {
    type: "TemplateProcessing",
    single: framed("A", 0),
    pair: [...framed("A", 0), ...framed("B", 1)],
    special_tokens: Object.fromEntries(tokens),
  };
}

/** The regular expression is Oniguruma's. Each match becomes a word, and so does what lies between two. */
export function splitStep(regex: string): Config {
  return { type: "Split", pattern: { Regex: regex }, behavior: "Isolated", invert: false };
}

export interface BpeOptions {
  readonly unknown?: string | undefined;
  readonly byteFallback?: boolean;
  /** A word that is a token is taken whole, whether or not the merges would make it. */
  readonly takesWholeWords?: boolean;
}

export function bpeModel(tokens: Tokens, merges: readonly Merge[], options: BpeOptions = {}): object {
  const vocab: Record<string, number> = Object.create(null);
  tokens.forEach((token, id) => {
    if (token !== undefined) vocab[token] = id;
  });
  // Every release of the library reads "left right". Pairs came with 0.20.
  const needsPairs = merges.some(([left, right]) => left.includes(" ") || right.includes(" "));
  return {
    type: "BPE",
    dropout: null,
    unk_token: options.unknown ?? null,
    continuing_subword_prefix: null,
    end_of_word_suffix: null,
    fuse_unk: options.unknown !== undefined,
    byte_fallback: options.byteFallback ?? false,
    ignore_merges: options.takesWholeWords ?? false,
    vocab,
    merges: needsPairs ? merges : merges.map(([left, right]) => `${left} ${right}`),
  };
}
