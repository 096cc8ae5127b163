// Settles the added tokens. What transformers' own files declare wins over what the vocabulary implies.
import { refuseIfAny, ShardsmithError } from "../../base/errors.js";
import { type Config, isConfig, isCount, type Value } from "../../base/values.js";
import { MAX_TOKENS } from "./byte-level.js";
import { type AddedToken, specialToken, type Tokens } from "./description.js";
import { type Draft, ROLES, type Roles } from "./draft.js";
import { ADDED_TOKENS_FILE, contentOf, SETTINGS_FILE } from "./files.js";

export interface Declarations {
  /** tokenizer_config.json, over special_tokens_map.json. */
  readonly settings: Config;
  /** added_tokens.json */
  readonly addedIds: Config;
}

export interface Vocabulary {
  readonly tokens: Tokens;
  readonly added: readonly AddedToken[];
  readonly roles: Roles;
}

/** Customary tokens are given no id from `limit` on. */
export function settleTokens(draft: Draft, declarations: Declarations, limit: number): Vocabulary {
  const { settings } = declarations;
  const tokens = Array.from(draft.tokens);
  const added = new Map<string, AddedToken>();
  const add = (token: AddedToken): void => {
    tokens[token.id] = token.content;
    added.set(token.content, token);
  };
  // Searching a large vocabulary for each of a thousand tokens would be slow.
  const addByName = (contents: readonly string[]): void => {
    const wanted = new Set(contents.filter((content) => !added.has(content)));
    tokens.forEach((token, id) => {
      if (token !== undefined && wanted.delete(token)) add(specialToken(id, token));
    });
    for (const content of wanted) add(specialToken(tokens.length, content));
  };

  const declared = declaredTokens(declarations);
  refuseIfAny(
    "bad-config",
    `${SETTINGS_FILE} or ${ADDED_TOKENS_FILE} describes another vocabulary:`,
    declared
      .filter((token) => clashes(token, draft))
      .map(({ id, content }) => `token ${id} is ${draft.tokens[id]}, not ${content}`),
  );
  declared.forEach(add);
  const renamed = new Set(declared.map(({ id }) => draft.tokens[id]));
  addByName(draft.special.filter((content) => !renamed.has(content)));
  draft.customary.forEach((content, i) => {
    const id = draft.tokens.length + i;
    if (id < limit && tokens[id] === undefined && !added.has(content)) add(specialToken(id, content));
  });

  addByName(namedTokens(settings));
  const roleOf = (role: keyof Roles): string | undefined =>
    role in settings ? contentOf(settings[role]) : added.get(draft.roles[role] ?? "")?.content;
  return {
    tokens,
    added: [...added.values()],
    roles: Object.fromEntries(ROLES.map((role) => [role, roleOf(role)])),
  };
}

function declaredTokens({
  settings: { added_tokens_decoder: decoder },
  addedIds,
}: Declarations): AddedToken[] {
  if (isConfig(decoder))
    return Object.entries(decoder).map(([id, token]) => declaredToken(Number(id), token, SETTINGS_FILE));
  return Object.entries(addedIds).map(([content, id]) => declaredToken(id, content, ADDED_TOKENS_FILE));
}

function declaredToken(id: unknown, token: Value | undefined, file: string): AddedToken {
  const content = contentOf(token);
  if (!isCount(id) || id >= MAX_TOKENS || !content) {
    throw new ShardsmithError(
      "damaged-file",
      `${file} has an added token without a text or a usable id: ${JSON.stringify([id, token])}.`,
    );
  }
  const flag = (key: string): boolean => isConfig(token) && token[key] === true;
  return {
    id,
    content,
    single_word: flag("single_word"),
    lstrip: flag("lstrip"),
    rstrip: flag("rstrip"),
    normalized: flag("normalized"),
    special: flag("special") || !isConfig(token),
  };
}

/** A config may rename a special token. One that takes the id of an ordinary token belongs to another vocabulary. */
function clashes({ id, content }: AddedToken, { tokens, special }: Draft): boolean {
  const own = tokens[id];
  return own !== undefined && own !== content && !special.includes(own) && !/^[<[].+[>\]]$/.test(own);
}

function namedTokens(settings: Config): string[] {
  const named = [...ROLES.map((role) => settings[role]), settings.additional_special_tokens ?? []];
  return named.flat().flatMap((token) => contentOf(token) ?? []);
}

/** Whether the declared tokens are the vocabulary's or follow it at once, and the named ones all have an id. */
export function describes(declarations: Declarations, draft: Draft): boolean {
  const declared = declaredTokens(declarations);
  const size = draft.tokens.length;
  const later = declared.filter(({ id }) => id >= size);
  const known = [draft.tokens, draft.special, draft.customary, later.map(({ content }) => content)];
  return (
    declared.every(({ id, content }) => id >= size || draft.tokens[id] === content) &&
    (later.length === 0 || later.some(({ id }) => id === size)) &&
    namedTokens(declarations.settings).every((token) => known.some((list) => list.includes(token)))
  );
}
