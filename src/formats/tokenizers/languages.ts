// The tokens by which a multilingual model is told its languages.
import { ShardsmithError } from "../../base/errors.js";
import type { Config } from "../../base/values.js";
import type { Codec, Side } from "./codec.js";

/** NLLB spells a tag `deu_Latn`, M2M100 `__de__`, and fairseq may use brackets. A bare `de` is an ordinary token. */
export function languageTag(codec: Codec, side: Side, language: string, flag: string): number {
  const spellings = [`__${language}__`, `[${language}]`, ...(/^[a-z]+$/i.test(language) ? [] : [language])];
  const id = spellings.map((tag) => codec.idOf(tag, side)).find((found) => found !== undefined);
  if (id !== undefined) return id;
  throw new ShardsmithError(
    "bad-option",
    `${flag} ${language} is no language of this model, which has none of the tokens ${spellings.join(", ")}.`,
  );
}

/** The classes of transformers that always tag a source, and the language that they take it to be in. */
const USUAL_LANGUAGES: Readonly<Record<string, string>> = {
  M2M100Tokenizer: "en",
  NllbTokenizer: "eng_Latn",
};

export function taggingEncoder(
  codec: Codec,
  settings: Config,
  asked: string | undefined,
  eos: number | undefined,
): { encode: (text: string) => number[]; notices: string[] } {
  const usual = USUAL_LANGUAGES[String(settings.tokenizer_class).replace(/Fast$/, "")];
  const language = asked ?? (typeof settings.src_lang === "string" ? settings.src_lang : usual);
  if (language === undefined) return { encode: (text) => codec.encode(text, true), notices: [] };
  const [tag, end] = [
    languageTag(codec, "source", language, "--source-lang"),
    eos === undefined ? [] : [eos],
  ];
  return {
    encode: (text) =>
      settings.legacy_behaviour === true
        ? [...codec.encode(text, false), ...end, tag]
        : [tag, ...codec.encode(text, false), ...end],
    notices: asked ? [] : [`The source is taken to be in ${language}. --source-lang names another.`],
  };
}
