// A vocabulary with all that its files leave unsaid filled in. Its size is known, and the slow part is still to do.
import { range } from "../../base/collections.js";
import { damaged, present, ShardsmithError } from "../../base/errors.js";
import { plural } from "../../base/text.js";
import type { Config } from "../../base/values.js";
import type { SentencePieceModel } from "../../containers/sentencepiece.js";
import { byteLevelPipeline } from "./byte-level.js";
import { charsmapNormalizer } from "./charsmap.js";
import { type Conventions, type Encoding, type Loader, specialTokensOf } from "./conventions.js";
import { bpeModel, type Merge, type Pipeline, type Tokens } from "./description.js";
import { impliedMerges } from "./merges.js";
import type { TokenizerRun } from "./run.js";
import { sentencePiecePipeline } from "./sentencepiece.js";

export const ROLES = ["bos_token", "eos_token", "unk_token", "pad_token"] as const;
export type Roles = { readonly [role in (typeof ROLES)[number]]?: string | undefined };

export interface Draft {
  readonly tokens: Tokens;
  /** Those of `tokens` that are special, and those that the run put after them. */
  readonly special: readonly string[];
  /** The special tokens that follow by convention, unless a config gives their ids to others. */
  readonly customary: readonly string[];
  readonly roles: Roles;
  readonly addsBos: boolean;
  readonly encoding?: string;
  /** What nothing told, as a sentence. */
  readonly assumption?: string | undefined;
  /** `all` has the added tokens too. */
  pipeline(all: Tokens): Pipeline;
}

export interface Context {
  readonly conventions: Conventions;
  readonly run: TokenizerRun;
  /** From the config's class, or else from the run's type. */
  readonly loader: Loader;
  /** tokenizer_config.json */
  readonly settings: Config;
}

export function sentencePieceDraft(model: SentencePieceModel, file: string, context: Context): Draft {
  const { run, loader, settings } = context;
  if (model.algorithm === "word")
    throw new ShardsmithError(
      "unsupported",
      `${file} is a SentencePiece model of whole words, which is not read.`,
    );
  if (model.charsmap.length > 0 && !charsmapNormalizer(model.charsmap))
    throw damaged(file, "has a character map that is cut short");
  const special = model.pieces.filter(({ type }) => type === "control" || type === "unknown");
  const control = (name: string): string | undefined => special.find(({ text }) => text === name)?.text;
  const own = {
    bos_token: control(model.bosPiece),
    eos_token: control(model.eosPiece),
    pad_token: control(model.padPiece),
    unk_token: special.find(({ type }) => type === "unknown")?.text,
  };
  const wrapper =
    run.type === "SentencePieceTokenizer" && run.legacy ? legacyWrapper(own, run.legacy.extraIds) : undefined;
  const addsDummySpace = model.addsDummySpace && settings.add_prefix_space !== false;
  return {
    tokens: model.pieces.map(({ text }) => text),
    special: [...special.map(({ text }) => text), ...(wrapper?.added ?? []), ...(run.special ?? [])],
    customary: [],
    roles: wrapper?.roles ?? own,
    addsBos: loader.adds_bos ?? false,
    pipeline: (all) => sentencePiecePipeline({ ...model, addsDummySpace }, all, settings.legacy === false),
  };
}

/** Megatron's older SentencePieceTokenizer. It ends a document with a token of its own. */
function legacyWrapper(own: Roles, extraIds: number): { added: string[]; roles: Roles } {
  const { pad_token = "<PAD>", bos_token = "<BOS>", eos_token = "<EOS>" } = own;
  const extras = range(extraIds).map((i) => `<extra_id_${i}>`);
  return {
    added: ["<CLS>", "<SEP>", "<EOD>", "<MASK>", pad_token, bos_token, eos_token, ...extras],
    roles: { ...own, pad_token, bos_token, eos_token: "<EOD>" },
  };
}

/** Megatron's TikTokenizer. Older releases name only the first three. */
const LEADING_TOKENS = ["<unk>", "<s>", "</s>", "<mask>", "<pad>", "<cls>", "<sep>"];
const [LEADING_COUNT, RANK_LIST_SIZE] = [1000, 2 ** 17];

export function rankListDraft(ranks: Tokens, context: Context): Draft {
  const { run, loader } = context;
  const named = run.special ?? LEADING_TOKENS.slice(0, run.legacy ? 3 : undefined);
  const count = run.specialCount ?? LEADING_COUNT;
  const size = run.size ?? RANK_LIST_SIZE;
  if (named.length > count || count + 256 > size) {
    throw new ShardsmithError(
      "bad-config",
      `tiktoken_num_special_tokens is ${count}. It must cover the ${named.length} named ones, and leave 256 of vocab_size ${size} for the bytes. --set changes both.`,
    );
  }
  const special = range(count).map((id) => named[id] ?? `<SPECIAL_${id}>`);
  const kept = ranks.slice(0, size - count);
  const { name, encoding } = chooseEncoding("rank-list", undefined, context);
  return {
    tokens: [...special, ...kept],
    special,
    customary: [],
    roles: usualRoles(special),
    addsBos: loader.adds_bos ?? false,
    encoding: name,
    assumption:
      run.type === "TikTokenizer" || run.specialCount !== undefined
        ? undefined
        : `The pattern ${name} and ${plural(count, "special token")} before the ranks are assumed, as in Megatron. --set tiktoken_pattern and tiktoken_num_special_tokens change them.`,
    pipeline: (all) => rankPipeline(all, kept, encoding),
  };
}

export function rankLinesDraft(ranks: Tokens, context: Context): Draft {
  const { run } = context;
  const { name, encoding, isAssumed } = chooseEncoding("rank-lines", ranks.length, context);
  const roles = { bos_token: encoding.bos, eos_token: encoding.eos };
  return {
    tokens: ranks,
    special: run.special ?? [],
    customary: run.special ? [] : specialTokensOf(encoding),
    roles: run.special ? { ...roles, ...usualRoles(run.special) } : roles,
    addsBos: encoding.adds_bos ?? false,
    encoding: name,
    assumption: isAssumed
      ? `A tiktoken file holds neither its pattern nor its special tokens, so those of ${name} are assumed. ` +
        "--set tiktoken_pattern=NAME chooses another for a Megatron checkpoint."
      : undefined,
    pipeline: (all) => rankPipeline(all, ranks, encoding),
  };
}

function rankPipeline(all: Tokens, ranks: Tokens, encoding: Encoding): Pipeline {
  const byToken = new Map<string, number>();
  ranks.forEach((token, rank) => {
    if (token !== undefined) byToken.set(token, rank);
  });
  return byteLevelPipeline(bpeModel(all, impliedMerges(byToken), { takesWholeWords: true }), encoding);
}

/** No merge makes these, since a word never mixes letters and signs. */
const LOOKS_SPECIAL = /^<(\|.*\w.*\||\/?s|unk|pad|mask)>$/;

export function mergesDraft(tokens: Tokens, merges: readonly Merge[], context: Context): Draft {
  const { run, settings } = context;
  const special = tokens.flatMap((token) => (token && LOOKS_SPECIAL.test(token) ? [token] : []));
  const { name, encoding } = chooseEncoding("merges", tokens.length - special.length, context);
  const isKnown = encoding.tokens === tokens.length - special.length;
  const customary = isKnown && special.length === 0 ? specialTokensOf(encoding) : [];
  const has = (token: string | undefined): string | undefined =>
    [...special, ...customary].find((other) => other === token);
  const usual = usualRoles(special);
  const addsPrefixSpace = settings.add_prefix_space === true;
  return {
    tokens,
    special: [...special, ...(run.special ?? [])],
    customary,
    roles: {
      ...usual,
      bos_token: has(encoding.bos) ?? usual.bos_token,
      eos_token: has(encoding.eos) ?? usual.eos_token,
    },
    addsBos: isKnown && encoding.adds_bos === true,
    encoding: name,
    pipeline: (all) => byteLevelPipeline(bpeModel(all, merges), { ...encoding, addsPrefixSpace }),
  };
}

function usualRoles(special: readonly string[]): Roles {
  const names = { bos_token: "<s>", eos_token: "</s>", unk_token: "<unk>", pad_token: "<pad>" };
  return Object.fromEntries(Object.entries(names).filter(([, token]) => special.includes(token)));
}

function chooseEncoding(
  kind: keyof Conventions["assumed"],
  size: number | undefined,
  { conventions: { encodings, assumed }, run, loader }: Context,
): { name: string; encoding: Encoding; isAssumed: boolean } {
  const names = Object.keys(encodings);
  const stated = (kind === "merges" ? undefined : run.encoding) ?? loader.encoding;
  if (stated !== undefined && !names.includes(stated)) {
    throw new ShardsmithError(
      "bad-config",
      `tiktoken_pattern is ${stated}. --set tiktoken_pattern=NAME takes ${names.join(", ")}.`,
    );
  }
  const known = stated ?? names.find((name) => size !== undefined && encodings[name]?.tokens === size);
  const name = known ?? assumed[kind];
  return { name, encoding: present(encodings[name]), isAssumed: known === undefined };
}
