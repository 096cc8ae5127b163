// Builds `tokenizer.json`, and the files that make transformers load it as it is.
import { formatJson } from "../../base/json.js";
import { plural } from "../../base/text.js";
import type { Config, Value } from "../../base/values.js";
import { type Assets, assetJson, tokenizerSettings } from "../assets.js";
import { loadConventions } from "./conventions.js";
import { type AddedToken, tokenizerJson } from "./description.js";
import { type Context, type Draft, ROLES } from "./draft.js";
import {
  ADDED_TOKENS_FILE,
  GENERIC_CLASS,
  SETTINGS_FILE,
  SPECIAL_TOKENS_FILE,
  TOKENIZER_FILE,
} from "./files.js";
import { readDraft } from "./read.js";
import type { TokenizerRun } from "./run.js";
import { type Declarations, describes, settleTokens, type Vocabulary } from "./special.js";

/** All that a tokenizer is built from. Making it costs a small part of what building does. */
export interface Recipe {
  readonly files: readonly string[];
  readonly draft: Draft;
  readonly context: Context;
  readonly declarations: Declarations;
  /** The config among the assets, if it describes another vocabulary. */
  readonly foreign: Config | undefined;
}

/**
 * Undefined if the tokenizer's config names a class that does more with the files than we know. `mayBeForeign` says
 * that the vocabulary was given without a config, so that one among the assets may describe the vocabulary it replaced.
 */
export async function readRecipe(
  assets: Assets,
  run: TokenizerRun,
  mayBeForeign: boolean,
): Promise<Recipe | undefined> {
  const conventions = await loadConventions();
  const addedIds = (await assetJson(assets, ADDED_TOKENS_FILE)) ?? {};
  const recipeWith = async (settings: Config, foreign?: Config): Promise<Recipe> => {
    const loader = { ...conventions.types[run.type ?? ""], ...conventions.classes[classOf(settings) ?? ""] };
    const context = { conventions, run, loader, settings };
    return { ...(await readDraft(assets, context)), context, declarations: { settings, addedIds }, foreign };
  };
  const settings = await tokenizerSettings(assets);
  const name = classOf(settings);
  const recipe = name === undefined || conventions.classes[name] ? await recipeWith(settings) : undefined;
  if (!mayBeForeign || (recipe && describes(recipe.declarations, recipe.draft))) return recipe;
  return recipeWith({}, settings);
}

function classOf({ tokenizer_class: name }: Config): string | undefined {
  return typeof name === "string" ? name.replace(/Fast$/, "") : undefined;
}

/** One more than the highest id. */
export interface TokenizerSize {
  readonly certain: number;
  /** With the special tokens that are only assumed. */
  readonly likely: number;
}

export function sizesOf({ draft, declarations }: Recipe): TokenizerSize {
  const likely = settleTokens(draft, declarations, Infinity).tokens.length;
  const isGuess = draft.assumption !== undefined && draft.customary.length > 0;
  return { certain: isGuess ? settleTokens(draft, declarations, 0).tokens.length : likely, likely };
}

export interface Model {
  readonly vocab: number;
  readonly type: string | undefined;
}

/** Returns the assets with the built files. None is overwritten. */
export function buildTokenizer(recipe: Recipe, found: Assets, model: Model, notices: string[]): Assets {
  const { files, draft, context, declarations, foreign } = recipe;
  const assets = foreign ? withSettingsAside(found, notices) : found;
  const { settings } = context;
  const vocabulary = settleTokens(draft, declarations, model.vocab);
  const { tokens, added, roles } = vocabulary;
  const framing = (role: string | undefined, isWanted: boolean): AddedToken[] =>
    added.filter(({ content }) => isWanted && content === role);
  const before = framing(roles.bos_token, (settings.add_bos_token ?? draft.addsBos) === true);
  const after = framing(roles.eos_token, settings.add_eos_token === true);
  const built = new Map([[TOKENIZER_FILE, tokenizerJson(draft.pipeline(tokens), added, { before, after })]]);

  const imposed = context.conventions.imposed[model.type ?? ""];
  const isOverruled = imposed !== undefined && imposed !== draft.encoding;
  if (!assets.has(SETTINGS_FILE))
    built.set(
      SETTINGS_FILE,
      formatJson(settingsFor(vocabulary, foreign?.chat_template ?? context.run.chatTemplate, isOverruled)),
    );
  else if (!assets.has(SPECIAL_TOKENS_FILE) && ROLES.some((role) => roles[role] && !(role in settings)))
    built.set(SPECIAL_TOKENS_FILE, formatJson({ ...roles }));

  const start = before[0] ? `starts a text with ${before[0].content}` : "puts no token before a text";
  notices.push(
    `${TOKENIZER_FILE} is built from ${files.join(" and ")}. It has ${plural(tokens.length, "token")}, and ${start}.` +
      (draft.assumption ? ` ${draft.assumption}` : ""),
  );
  if (tokens.length > model.vocab)
    notices.push(`The tokenizer's ids from ${model.vocab} on have no row in the embedding.`);
  if (isOverruled && assets.has(SETTINGS_FILE)) {
    notices.push(
      `For a ${model.type} model, AutoTokenizer of transformers 5 applies the rules of ${imposed} to any vocabulary. ` +
        `Load this one with ${GENERIC_CLASS}.`,
    );
  }
  return new Map([...assets, ...built]);
}

/** transformers would add their special tokens to the new vocabulary, with ids that the model never saw. */
function withSettingsAside(assets: Assets, notices: string[]): Assets {
  const entries = [...assets].map(([name, asset]) => {
    if (name !== SETTINGS_FILE && name !== SPECIAL_TOKENS_FILE) return [name, asset] as const;
    const aside = name.replace(/json$/, "replaced.json");
    notices.push(
      `The source's ${name} describes another vocabulary than that of --assets, and is kept as ${aside}.`,
    );
    return [aside, asset] as const;
  });
  return new Map(entries);
}

function settingsFor({ roles }: Vocabulary, chatTemplate: Value | undefined, isOverruled: boolean): Config {
  return {
    tokenizer_class: GENERIC_CLASS,
    // A null keeps a class from adding its own default as a new token.
    ...Object.fromEntries(ROLES.map((role) => [role, roles[role] ?? null])),
    clean_up_tokenization_spaces: false,
    // transformers 4 would also return token types, which `generate` refuses.
    model_input_names: ["input_ids", "attention_mask"],
    chat_template: chatTemplate,
    // In this file the key allows no code to run. It makes a class that transformers 5 imposes read the whole pipeline.
    trust_remote_code: isOverruled || undefined,
  };
}
