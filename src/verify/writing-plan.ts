// From options, a generation config and texts to a search and its tasks. No weight is read.
import { ShardsmithError } from "../base/errors.js";
import { seededRandom } from "../base/random.js";
import { type Config, isCount, unwrapFloat } from "../base/values.js";
import type { Assets } from "../formats/assets.js";
import { decoderStart, generationConfig, loadTokenizer, type Tokenizer } from "../formats/tokenizer.js";
import type { Document } from "../io/documents.js";
import type { ModelSpec } from "../model/spec.js";
import { hasEncoder, stackSpec } from "../model/stacks.js";
import { checkSequences, longestSequence, type Sequence } from "../runtime/batch.js";
import type { Search, Task } from "../runtime/search.js";
import type { GenerateOptions } from "./options.js";

/** `tokens` go to the encoder if there is one, and are the `prompt` otherwise. A blank line has none. */
export interface Input extends Task {
  readonly text: string;
  readonly tokens: Sequence;
}

export interface WritingPlan {
  readonly tokenizer: Tokenizer;
  readonly search: Search;
  readonly inputs: readonly Input[];
  /** As asked. An input has fewer if the model's positions end first. */
  readonly maxNewTokens: number;
}

const [CONTINUED_TOKENS, TRANSLATED_TOKENS] = [64, 256];

export async function prepareWriting(
  assets: Assets,
  spec: ModelSpec,
  documents: readonly Document[],
  options: GenerateOptions,
  notices: string[],
): Promise<WritingPlan> {
  const tokenizer = await loadTokenizer(assets, spec, "Writing text", options.sourceLang);
  notices.push(...tokenizer.notices);
  // A language model's config is for chatting, and samples. A translation model's is how it was evaluated.
  const config = hasEncoder(spec) ? await generationConfig(assets) : {};
  const maxNewTokens =
    options.maxNewTokens ??
    (newTokensIn(config, "max") || (hasEncoder(spec) ? TRANSLATED_TOKENS : CONTINUED_TOKENS));
  const inputs = documents.map(({ content, origin }): Input => {
    const isText = typeof content === "string";
    const isBlank = isText && options.data !== undefined && content.trim() === "";
    const tokens = isBlank ? [] : isText ? tokenizer.encode(content) : content;
    if (tokens.length === 0 && !isBlank) throw new ShardsmithError("bad-input", `${origin} gives no tokens.`);
    checkSequences([tokens], hasEncoder(spec) ? stackSpec(spec, "encoder") : spec, origin);
    const prompt = hasEncoder(spec) ? [decoderStart(spec, config)] : tokens;
    // The last token is never fed back, so it needs no position.
    const room = longestSequence(spec) - prompt.length + 1;
    return { text: isText ? content : "", tokens, prompt, maxNewTokens: Math.min(maxNewTokens, room) };
  });
  const search = searchOf(spec, config, tokenizer, options);
  const named = [inputs[0]?.prompt[0], search.forcedFirst, search.forcedLast].filter(isCount);
  checkSequences(
    named.map((token) => [token]),
    spec,
    "The generation config",
  );
  return { tokenizer, search, inputs, maxNewTokens };
}

/** The older `max_length` and `min_length` count the decoder's first token too. */
function newTokensIn(config: Config, end: "min" | "max"): number | undefined {
  const [fresh, whole] = [config[`${end}_new_tokens`], config[`${end}_length`]];
  return isCount(fresh) ? fresh : isCount(whole) ? Math.max(0, whole - 1) : undefined;
}

function temperatureOf({ temperature, topK = Infinity, topP = 1 }: GenerateOptions): number {
  return temperature ?? (topK < Infinity || topP < 1 ? 1 : 0);
}

export const isSampled = (options: GenerateOptions): boolean => temperatureOf(options) > 0;

function searchOf(
  { vocab }: ModelSpec,
  config: Config,
  tokenizer: Tokenizer,
  options: GenerateOptions,
): Search {
  const { topK = Infinity, topP = 1, seed = 0, targetLang } = options;
  const count = (key: string): number | undefined => [config[key]].flat().find(isCount);
  const penalty = unwrapFloat(config.length_penalty);
  return {
    vocab,
    beams: isSampled(options) ? 1 : (options.numBeams ?? (count("num_beams") || 1)),
    lengthPenalty: options.lengthPenalty ?? (typeof penalty === "number" ? penalty : 1),
    earlyStopping: config.early_stopping === "never" ? "never" : config.early_stopping === true,
    noRepeatNgram: options.noRepeatNgramSize ?? count("no_repeat_ngram_size") ?? 0,
    minNewTokens: options.minNewTokens ?? newTokensIn(config, "min") ?? 0,
    stopIds: tokenizer.stopIds,
    forcedFirst:
      targetLang === undefined ? count("forced_bos_token_id") : tokenizer.tagOf(targetLang, "--target-lang"),
    forcedLast: count("forced_eos_token_id"),
    sampling: isSampled(options)
      ? { temperature: temperatureOf(options), topK, topP, random: seededRandom(seed) }
      : undefined,
  };
}
