// The steps of a `tokenizer.json` that encode as a SentencePiece model does.
import { present } from "../../base/errors.js";
import type { Config } from "../../base/values.js";
import type { Piece, SentencePieceModel } from "../../containers/sentencepiece.js";
import { charsmapNormalizer } from "./charsmap.js";
import { bpeModel, type Pipeline, splitStep, type Tokens } from "./description.js";
import { impliedMerges } from "./merges.js";

const SPACE_MARK = "▁";
/** Private code points, at the end of Unicode, that stand in for something while the character map runs. */
const standIn = (index: number): string => String.fromCodePoint(0x10fffd - index);
/** A Unigram score that keeps a piece from being found in a text. */
const NEVER = -1e6;
/** Above any real log probability. It is a power of two, so that sums of it are exact and ties stay ties. */
const USER_DEFINED_SCORE = -0.125;

const replaceText = (text: string, content: string): Config => ({
  type: "Replace",
  pattern: { String: text },
  content,
});
const replaceRegex = (regex: string, content: string): Config => ({
  type: "Replace",
  pattern: { Regex: regex },
  content,
});

/**
 * `tokens` are the model's pieces, with those that were added or renamed. The dummy space starts every stretch between
 * special tokens, as when each is encoded by itself, unless `prefixesOnce`.
 */
export function sentencePiecePipeline(
  model: SentencePieceModel,
  tokens: Tokens,
  prefixesOnce = false,
): Pipeline {
  const space = model.escapesSpaces ? SPACE_MARK : " ";
  const hasPrefix = model.addsDummySpace && !model.spaceIsSuffix;
  const once = hasPrefix && prefixesOnce;
  const pieces = model.pieces.filter(({ text }, id) => tokens[id] === text);
  const userDefined = pieces
    .filter(({ type }) => type === "user-defined")
    .map(({ text }) => text)
    .sort((a, b) => b.length - a.length);
  // BPE never joins a user-defined piece to a neighbour. As an added token it would get a dummy space after it.
  const isolates = model.algorithm !== "unigram" && userDefined.length > 0;
  const pretokenizers = [
    ...(once ? [{ type: "Metaspace", replacement: space, prepend_scheme: "first", split: false }] : []),
    ...(isolates ? [splitStep(userDefined.map(escapeRegex).join("|"))] : []),
  ];
  const normalizers = [
    ...(hasPrefix && !once ? [{ type: "Prepend", prepend: " " }] : []),
    ...characterSteps(model.charsmap, userDefined),
    ...spaceSteps(model, space, hasPrefix && !once),
  ];
  const decoders = [
    replaceText(SPACE_MARK, " "),
    { type: "ByteFallback" },
    { type: "Fuse" },
    ...(hasPrefix ? [{ type: "Strip", content: " ", start: 1, stop: 0 }] : []),
  ];
  return {
    normalizer: { type: "Sequence", normalizers },
    pre_tokenizer: pretokenizers.length > 0 ? { type: "Sequence", pretokenizers } : null,
    decoder: { type: "Sequence", decoders },
    model:
      model.algorithm === "unigram"
        ? unigramModel(model, tokens)
        : bpeModel(tokens, model.algorithm === "bpe" ? impliedMerges(ranksOf(pieces)) : [], {
            unknown: tokens[unknownId(model)],
            byteFallback: model.byteFallback,
            takesWholeWords: isolates,
          }),
  };
}

const escapeRegex = (text: string): string => text.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");

const unknownId = ({ pieces }: SentencePieceModel): number =>
  pieces.findIndex(({ type }) => type === "unknown");

function ranksOf(pieces: readonly Piece[]): Map<string, number> {
  return new Map(pieces.filter(({ type }) => type === "normal").map(({ text, score }) => [text, -score]));
}

function unigramModel(model: SentencePieceModel, tokens: Tokens): object {
  const scoreOf = (piece: Piece | undefined): number =>
    piece?.type === "normal" ? piece.score : piece?.type === "user-defined" ? USER_DEFINED_SCORE : NEVER;
  return {
    type: "Unigram",
    unk_id: unknownId(model),
    vocab: Array.from(tokens, (token, id) => [token ?? `<unused_${id}>`, scoreOf(model.pieces[id])]),
    byte_fallback: model.byteFallback,
  };
}

/** SentencePiece does not normalize a user-defined piece, so those that the map would change are hidden from it. */
function characterSteps(charsmap: Uint8Array, userDefined: readonly string[]): Config[] {
  if (charsmap.length === 0) return [];
  const normalize = present(charsmapNormalizer(charsmap));
  const hidden = userDefined.filter((text) => normalize(text) !== text);
  const map = { type: "Precompiled", precompiled_charsmap: Buffer.from(charsmap).toString("base64") };
  return [
    ...hidden.map((text, i) => replaceText(text, standIn(i + 1))),
    ...(normalize("e\u0301") === "é" ? composing(map) : [map]),
    ...hidden.map((text, i) => replaceText(standIn(i + 1), text)),
  ];
}

/**
 * The Rust library misses a map's rules for sequences of 6 bytes or more, such as Hangul letters or a kana and its
 * voicing mark, so NFC composes those. It would also sort the vowel marks of Arabic or Hebrew, which the map does not:
 * a stand-in holds them apart meanwhile.
 */
function composing(map: Config): Config[] {
  const betweenMarks = "(?<=\\p{M})(?=\\p{M})(?![\u0300-\u036f])";
  const nfc = { type: "NFC" };
  return [replaceRegex(betweenMarks, standIn(0)), nfc, map, nfc, replaceText(standIn(0), "")];
}

function spaceSteps(model: SentencePieceModel, space: string, isPrefixed: boolean): Config[] {
  const trims = model.removesExtraSpaces;
  return [
    ...(trims ? [replaceRegex(" {2,}", " ")] : []),
    ...(trims && !isPrefixed ? [replaceRegex("\\A ", "")] : []),
    replaceText(" ", space),
    ...(trims ? [replaceRegex(`${space}+\\z`, "")] : []),
    ...(model.addsDummySpace && model.spaceIsSuffix ? [replaceRegex("(?<=[\\s\\S])\\z", space)] : []),
  ];
}
