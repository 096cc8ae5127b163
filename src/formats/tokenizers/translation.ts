// The tokenizers of translation models that come without a tokenizer.json. Each cuts a text into pieces, and then
// looks those up in a vocabulary of its own.
import { range } from "../../base/collections.js";
import { present } from "../../base/errors.js";
import { type Config, isCount } from "../../base/values.js";
import { parseSentencePiece, type SentencePieceModel } from "../../containers/sentencepiece.js";
import { readBytes } from "../../io/files.js";
import { type Assets, assetText, isOnDisk } from "../assets.js";
import { byteLevelPipeline, parseMerges, parseVocabulary } from "./byte-level.js";
import { type Codec, describedCodec, type Side } from "./codec.js";
import { loadConventions } from "./conventions.js";
import { bpeModel, type Pipeline, specialToken, type Tokens, tokenizerJson } from "./description.js";
import { contentOf, TRANSLATION_FILES as FILES } from "./files.js";
import { mosesJoin, mosesSplit } from "./moses.js";
import { sentencePiecePipeline } from "./sentencepiece.js";
import { subwordSplitter } from "./subwords.js";

export type Vocabularies = Readonly<Record<Side, Tokens>>;

const SPECIAL = /^(<(\/?s|pad|unk|mask|extra_id_\d+|[A-Z_]+_DATA)>|__\w+__|madeupword\d+)$/;

export async function sentencePieceIn(assets: Assets, name: string): Promise<SentencePieceModel | undefined> {
  const asset = assets.get(name);
  return isOnDisk(asset) ? parseSentencePiece(await readBytes(asset), name) : undefined;
}

/** Undefined if the assets have none of these tokenizers. */
export async function translationVocabularies(
  assets: Assets,
  settings: Config,
): Promise<Vocabularies | undefined> {
  const read = async (name: string): Promise<Tokens | undefined> => {
    const text = await assetText(assets, name);
    return text === undefined ? undefined : parseVocabulary(text, name);
  };
  const source = (await read(FILES.sourceVocab)) ?? (await read(FILES.vocab));
  if (!source) {
    const pieces = (await sentencePieceIn(assets, FILES.t5))?.pieces.map(({ text }) => text);
    const extras = range(isCount(settings.extra_ids) ? settings.extra_ids : 100).map(
      (i) => `<extra_id_${i}>`,
    );
    const tokens = pieces && [...pieces, ...extras.reverse()];
    return tokens && { source: tokens, target: tokens };
  }
  const target = (await read(FILES.targetVocab)) ?? (await read(FILES.marianTargetVocab));
  if (target) return { source, target };
  // M2M100's class puts its languages behind the file's tokens.
  const isTagged =
    assets.has(FILES.m2m100) && (settings.tokenizer_class ?? "M2M100Tokenizer") === "M2M100Tokenizer";
  const languages = isTagged
    ? (await loadConventions()).languages[String(settings.language_codes ?? "m2m100")]
    : "";
  const tags = languages ? languages.split(" ").map((code) => `__${code}__`) : [];
  const tokens = [...source, ...tags.filter((tag) => !source.includes(tag))];
  return { source: tokens, target: tokens };
}

export async function translationCodec(assets: Assets, settings: Config): Promise<Codec | undefined> {
  const tokens = await translationVocabularies(assets, settings);
  if (!tokens) return undefined;
  const merges = await assetText(assets, FILES.merges);
  if (assets.has(FILES.sourceVocab)) return mosesCodec(tokens, merges, settings);
  const name = [FILES.m2m100, FILES.marianSource, FILES.t5].find((one) => assets.has(one));
  const model = name && (await sentencePieceIn(assets, name));
  if (model) return sentencePieceCodec(tokens, model, settings);
  return merges === undefined ? undefined : bartCodec(tokens.source, merges, settings);
}

interface Pieces {
  split(text: string): readonly string[];
  join(pieces: readonly string[]): string;
}

/** A source ends with `</s>`, and a piece that the vocabulary lacks is `<unk>`. */
function lookingUp(tokens: Vocabularies, { split, join }: Pieces, settings: Config): Codec {
  const [source, target] = [tokens.source, tokens.target].map(
    (all) => new Map(Array.from(all, (token, id) => [token, id])),
  );
  const ids = { source: present(source), target: present(target) };
  const declared = new Set([settings.additional_special_tokens ?? []].flat().map(contentOf));
  const isText = (token: string | undefined): token is string =>
    !!token && !SPECIAL.test(token) && !declared.has(token);
  return {
    encode: (text, isFramed) =>
      [...split(text), ...(isFramed ? ["</s>"] : [])].flatMap(
        (piece) => ids.source.get(piece) ?? ids.source.get("<unk>") ?? [],
      ),
    decode: (found) => join(found.map((id) => tokens.target[id]).filter(isText)),
    idOf: (token, side) => ids[side].get(token),
  };
}

function mosesCodec(tokens: Vocabularies, merges: string | undefined, settings: Config): Codec {
  const [from = "en", to = "en"] = Array.isArray(settings.langs) ? settings.langs.map(String) : [];
  const subwords =
    merges === undefined ? (word: string): string[] => [`${word}</w>`] : subwordSplitter(merges);
  const pieces: Pieces = {
    split: (text) =>
      mosesSplit(settings.do_lower_case === true ? text.toLowerCase() : text, from).flatMap(subwords),
    join: (found) => mosesJoin(found.join("").split("</w>").filter(Boolean), to),
  };
  const notice =
    "Words are split by Moses' rules, but without its lists of abbreviations, so one before a capital loses its full stop to the next token.";
  return { ...lookingUp(tokens, pieces, settings), notices: [notice] };
}

const unframed = (pipeline: Pipeline): string => tokenizerJson(pipeline, [], { before: [], after: [] });

async function sentencePieceCodec(
  tokens: Vocabularies,
  model: SentencePieceModel,
  settings: Config,
): Promise<Codec> {
  const own = model.pieces.map(({ text }) => text);
  const codec = await describedCodec(unframed(sentencePiecePipeline(model, own)), {});
  const pieces: Pieces = {
    split: (text) => codec.encode(text, false).map((id) => present(own[id])),
    join: (found) => found.join("").replaceAll("▁", " ").trim(),
  };
  return lookingUp(tokens, pieces, settings);
}

function bartCodec(tokens: Tokens, merges: string, settings: Config): Promise<Codec> {
  const model = bpeModel(tokens, parseMerges(merges, FILES.merges, tokens, FILES.vocab));
  const special = tokens.flatMap((token, id) =>
    token && /^<(\/?s|pad|unk|mask)>$/.test(token) ? [specialToken(id, token)] : [],
  );
  const [before = [], after = []] = ["<s>", "</s>"].map((name) =>
    special.filter(({ content }) => content === name),
  );
  const pipeline = byteLevelPipeline(model, { addsPrefixSpace: settings.add_prefix_space === true });
  return describedCodec(tokenizerJson(pipeline, special, { before, after }), {});
}
