// A model's tokens as lists with one distinct entry for each row of an embedding.
import { range } from "../base/collections.js";
import { type Config, isCount, type Value } from "../base/values.js";
import { hasEncoder } from "../model/stacks.js";
import { type Assets, assetText, tokenizerSettings } from "./assets.js";
import type { Checkpoint, Vocabulary } from "./format.js";
import { decoderStart, generationConfig } from "./tokenizer.js";
import { describedTokens } from "./tokenizers/codec.js";
import type { Tokens } from "./tokenizers/description.js";
import { contentOf, TOKENIZER_FILE } from "./tokenizers/files.js";

/** A row without a token, or whose token a later row takes over, gets a name that nothing else has. */
export function withUniqueTokens(tokens: Tokens, rows: number): string[] {
  const kept = range(rows).map((id) => tokens[id]);
  const owners = new Map(kept.map((token, id) => [token, id]));
  let next = 0;
  const spare = (): string => {
    while (owners.has(`<extra_id_${next}>`)) next++;
    return `<extra_id_${next++}>`;
  };
  return kept.map((token, id) => (token !== undefined && owners.get(token) === id ? token : spare()));
}

/** The source's own lists, or else those of its tokenizer. */
export async function vocabularyOf(
  { vocabulary, assets, model: { spec } }: Checkpoint,
  notices: string[],
): Promise<Vocabulary> {
  if (vocabulary) return vocabulary;
  const [settings, config] = [await tokenizerSettings(assets), await generationConfig(assets)];
  const lists = await tokensIn(assets, settings);
  if (!lists) notices.push("Without a tokenizer, the token with the id N is named <extra_id_N>.");
  const target = withUniqueTokens(lists?.target ?? [], spec.vocab);
  const beyond = (lists?.target.length ?? 0) - spec.vocab;
  if (beyond > 0)
    notices.push(
      `The model has no rows for the last ${beyond} of the tokenizer's tokens, so they are left out.`,
    );
  const named = (role: string, ids: Value | undefined): string | undefined => {
    const [token, id] = [contentOf(settings[`${role}_token`]), [ids].flat().find(isCount)];
    return token !== undefined && target.includes(token) ? token : id === undefined ? undefined : target[id];
  };
  const start = hasEncoder(spec) ? (target[decoderStart(spec, config)] ?? null) : null;
  const eos = named("eos", config.eos_token_id) ?? "</s>";
  return {
    source: hasEncoder(spec) ? withUniqueTokens(lists?.source ?? [], spec.source_vocab) : target,
    target,
    bos: named("bos", config.bos_token_id) ?? start ?? eos,
    eos,
    unknown: named("unk", undefined) ?? (target.includes("<unk>") ? "<unk>" : ""),
    start,
    addsSourceBos: false,
    addsSourceEos: false,
  };
}

async function tokensIn(
  assets: Assets,
  settings: Config,
): Promise<Record<"source" | "target", Tokens> | undefined> {
  const text = await assetText(assets, TOKENIZER_FILE);
  if (text === undefined)
    return (await import("./tokenizers/translation.js")).translationVocabularies(assets, settings);
  const tokens = describedTokens(text);
  return { source: tokens, target: tokens };
}
