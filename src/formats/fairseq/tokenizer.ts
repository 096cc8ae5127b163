// From the dictionaries and the subword model to the files that a tokenizer class of transformers loads.
import { posix } from "node:path";
import { damaged, present } from "../../base/errors.js";
import { formatJson } from "../../base/json.js";
import type { Config } from "../../base/values.js";
import type { Piece, SentencePieceModel } from "../../containers/sentencepiece.js";
import { type Assets, assetText, isOnDisk, isTokenizerFile } from "../assets.js";
import { parseVocabulary } from "../tokenizers/byte-level.js";
import { describedTokens } from "../tokenizers/codec.js";
import { loadConventions } from "../tokenizers/conventions.js";
import { specialToken, tokenizerJson } from "../tokenizers/description.js";
import {
  TRANSLATION_FILES as FILES,
  GENERIC_CLASS,
  kindOf,
  SETTINGS_FILE,
  TOKENIZER_FILE,
} from "../tokenizers/files.js";
import { sentencePiecePipeline } from "../tokenizers/sentencepiece.js";
import { sentencePieceIn } from "../tokenizers/translation.js";
import { type Dictionaries, isMbartStyle, SPECIAL_TOKENS } from "./dictionary.js";

type Asset = NonNullable<ReturnType<Assets["get"]>>;

interface Built {
  readonly files: Readonly<Record<string, Asset>>;
  readonly settings: Config;
  /** Where the dictionary only numbers the tokens: the tokens themselves. */
  readonly tokens?: readonly string[];
}

interface Recipe extends Dictionaries {
  readonly assets: Assets;
  readonly settings: Config;
  readonly notices: string[];
}

const MERGE_LISTS = /^(bpecodes|codes?)$|\.codes$/;

/** Whether the assets have a tokenizer with fairseq's ids already. GPT-2's own, which BART needs, is not one. */
export async function hasOwnTokenizer(assets: Assets): Promise<boolean> {
  if (assets.has(FILES.sourceVocab)) return true;
  const [described, vocabulary] = [
    await assetText(assets, TOKENIZER_FILE),
    await assetText(assets, FILES.vocab),
  ];
  const tokens = described
    ? describedTokens(described)
    : vocabulary
      ? parseVocabulary(vocabulary, FILES.vocab)
      : [];
  return SPECIAL_TOKENS.every((token, id) => tokens[id] === token);
}

/** The new files take the place of any other tokenizer's. */
export async function buildTokenizer(
  recipe: Recipe,
): Promise<{ assets: Assets; tokens: readonly string[] | undefined }> {
  const built = await chooseBuilder(recipe);
  if (!built) return { assets: recipe.assets, tokens: undefined };
  const [bos_token, pad_token, eos_token, unk_token] = SPECIAL_TOKENS;
  const settings = formatJson({ bos_token, pad_token, eos_token, unk_token, ...built.settings });
  const kept = [...recipe.assets].filter(([name]) => !isTokenizerFile(name));
  return {
    assets: new Map([...kept, ...Object.entries(built.files), [SETTINGS_FILE, settings]]),
    tokens: built.tokens,
  };
}

async function chooseBuilder(recipe: Recipe): Promise<Built | undefined> {
  const numbered = recipe.source.filter((token) => /^\d+$/.test(token));
  if (numbered.length > 0.9 * (recipe.source.length - 8) && numbered.length > 0) return bart(recipe);
  const [source, target] = [await modelFor("source", recipe), await modelFor("target", recipe)];
  if (!source || !target) return fsmt(recipe);
  return recipe.tags.size === 0
    ? marian(recipe, source, target)
    : ((await m2m100(recipe, source)) ?? nllb(recipe, source));
}

/** The name of a side's SentencePiece model: the one that names its language, the one in the settings, or the first. */
async function modelFor(
  side: "source" | "target",
  { assets, settings }: Recipe,
): Promise<string | undefined> {
  const names: string[] = [];
  for (const [name, asset] of assets)
    if (/\.(model|spm)$/.test(name) && isOnDisk(asset) && (await kindOf(asset)) === "sentencepiece")
      names.push(name);
  const words = [settings[`${side}_lang`], side, side === "source" ? "src" : "tgt"];
  const own = names.filter((name) => name.split(/[._-]/).some((word) => words.includes(word)));
  const stated = names.find((name) => name === posix.basename(String(settings.sentencepiece_model)));
  return (own.length === 1 ? own[0] : stated) ?? names[0];
}

/** An object would put the tokens that look like numbers first. */
function vocabularyFile(tokens: readonly string[]): string {
  return `{\n${tokens.map((token, id) => `  ${JSON.stringify(token)}: ${id}`).join(",\n")}\n}\n`;
}

const languagesOf = ({ source_lang = "en", target_lang = "en" }: Config): string[] => [
  String(source_lang),
  String(target_lang),
];

/** fastBPE puts a count after each pair. Only ASCII spaces separate, since a piece may be any other kind. */
function mergesFile(codes: string, file: string): string {
  if (codes === "") throw damaged(file, "is empty");
  const pairs = codes.split(/\r\n?|\n/).flatMap((line, i) => {
    const [left, right] = line.match(/[^ \t]+/g) ?? [];
    if (left === undefined || (i === 0 && left.startsWith("#version"))) return [];
    if (right === undefined) throw damaged(file, `has no pair of pieces on line ${i + 1}`);
    return `${left} ${right}\n`;
  });
  return pairs.join("");
}

/** BPE marks the pieces that a word goes on after, and FSMT those that end one. */
async function fsmt({ assets, source, target, settings, notices }: Recipe): Promise<Built> {
  const respelled = (token: string): string =>
    SPECIAL_TOKENS.includes(token) ? token : token.endsWith("@@") ? token.slice(0, -2) : `${token}</w>`;
  const stated = posix.basename(String(settings.bpe_codes));
  const file = assets.has(stated)
    ? stated
    : ([...assets.keys()].find((name) => MERGE_LISTS.test(name)) ?? "");
  const codes = await assetText(assets, file);
  if (codes === undefined)
    notices.push(
      "There is no bpecodes file or SentencePiece model, so each word is taken for one token, and transformers cannot load the tokenizer. --assets DIR supplies one.",
    );
  return {
    files: {
      [FILES.sourceVocab]: vocabularyFile(source.map(respelled)),
      [FILES.targetVocab]: vocabularyFile(target.map(respelled)),
      ...(codes !== undefined && { [FILES.merges]: mergesFile(codes, file) }),
    },
    settings: {
      tokenizer_class: "FSMTTokenizer",
      langs: languagesOf(settings),
      sep_token: "</s>",
      do_lower_case: false,
    },
  };
}

/** BART's dictionary lists GPT-2's ids. */
async function bart({ assets, source, notices }: Recipe): Promise<Built | undefined> {
  const vocabulary = (await assetText(assets, "encoder.json")) ?? (await assetText(assets, FILES.vocab));
  const merges = assets.get("vocab.bpe") ?? assets.get(FILES.merges);
  if (vocabulary === undefined || merges === undefined) {
    notices.push(
      "The dictionary lists the ids of GPT-2's tokens, whose files are not here. --assets openai-community/gpt2 supplies them.",
    );
    return undefined;
  }
  const spelled = parseVocabulary(vocabulary, "GPT-2's vocabulary");
  const tokens = source.map((token) =>
    /^\d+$/.test(token) ? (spelled[Number(token)] ?? `<gpt2_${token}>`) : token,
  );
  return {
    files: { [FILES.vocab]: vocabularyFile(tokens), [FILES.merges]: merges },
    settings: { tokenizer_class: "BartTokenizer" },
    tokens,
  };
}

/** Marian's is the class that cuts a text with SentencePiece, looks the pieces up elsewhere, and adds no tag. */
function marian(
  { assets, source, target, settings }: Recipe,
  sourceModel: string,
  targetModel: string,
): Built {
  const [source_lang, target_lang] = languagesOf(settings);
  return {
    files: {
      [FILES.marianSource]: present(assets.get(sourceModel)),
      [FILES.marianTarget]: present(assets.get(targetModel)),
      [FILES.vocab]: vocabularyFile(source),
      [FILES.marianTargetVocab]: vocabularyFile(target),
    },
    settings: { tokenizer_class: "MarianTokenizer", separate_vocabs: true, source_lang, target_lang },
  };
}

/** That class has fixed lists of languages, whose tags it puts right behind vocab.json. Undefined for any other list. */
async function m2m100({ assets, source }: Recipe, model: string): Promise<Built | undefined> {
  for (const [language_codes, list] of Object.entries((await loadConventions()).languages)) {
    const tags = list.split(" ").map((code) => `__${code}__`);
    const first = source.indexOf(present(tags[0]));
    if (!tags.every((tag, i) => source[first + i] === tag)) continue;
    return {
      files: {
        [FILES.vocab]: vocabularyFile(source.slice(0, first)),
        [FILES.m2m100]: present(assets.get(model)),
      },
      settings: {
        tokenizer_class: "M2M100Tokenizer",
        language_codes,
        num_madeup_words: source.length - first - tags.length,
      },
    };
  }
  return undefined;
}

/** A tokenizer.json with the dictionary's ids. transformers spells a tag such as `__eng_Latn__` without its marks. */
async function nllb({ assets, source, tags, settings, notices }: Recipe, name: string): Promise<Built> {
  const spellings = new Map(
    [...tags].map(([language, tag]) => [tag, /^[a-z]+_[A-Z]\w+$/.test(language) ? language : tag]),
  );
  const tokens = source.map((token) => spellings.get(token) ?? token);
  const marks = [...spellings.values()];
  const special = [...SPECIAL_TOKENS, "<mask>", ...marks]
    .filter((token) => tokens.includes(token))
    .map((token) => specialToken(tokens.indexOf(token), token));
  const src_lang = spellings.get(tags.get(String(settings.source_lang)) ?? "") ?? present(marks[0]);
  const [tag, end] = [src_lang, "</s>"].map((token) =>
    present(special.find(({ content }) => content === token)),
  );
  const [before, after] = isMbartStyle(settings)
    ? [[], [present(end), present(tag)]]
    : [[present(tag)], [present(end)]];
  if (settings.encoder_langtok !== "src" && !isMbartStyle(settings))
    notices.push(
      `The tokenizer puts the source's language tag before each text, and the model was trained with encoder_langtok=${settings.encoder_langtok ?? "None"}.`,
    );
  const model = renumbered(present(await sentencePieceIn(assets, name)), tokens);
  return {
    files: {
      [TOKENIZER_FILE]: tokenizerJson(sentencePiecePipeline(model, tokens), special, { before, after }),
    },
    settings: {
      tokenizer_class: model.algorithm === "bpe" ? "NllbTokenizer" : GENERIC_CLASS,
      additional_special_tokens: marks,
      mask_token: tokens.includes("<mask>") ? "<mask>" : null,
      legacy_behaviour: isMbartStyle(settings),
      src_lang,
    },
  };
}

function renumbered(model: SentencePieceModel, tokens: readonly string[]): SentencePieceModel {
  const known = new Map(model.pieces.map((piece) => [piece.text, piece]));
  const pieceOf = (text: string): Piece =>
    known.get(text) ?? { text, score: 0, type: text === "<unk>" ? "unknown" : "control" };
  return { ...model, pieces: tokens.map(pieceOf) };
}
