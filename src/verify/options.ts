// The options of the commands that run a model.
import {
  AMOUNT,
  CALLBACK,
  COUNT,
  FLAG,
  oneOf,
  type Rules,
  rule,
  sizeFrom,
  TEXT,
  upTo,
} from "../base/rules.js";
import {
  PARALLEL_SIZE,
  type Size,
  SOURCE_RULES,
  type SourceOptions,
  TENSOR_RULES,
  WRITE_RULES,
  type WriteOptions,
} from "../convert/options.js";
import { DEVICES, type Device } from "../runtime/device.js";

interface RunOptions extends SourceOptions {
  /** Default: `auto`, which takes a GPU if one passes the self-test. */
  readonly device?: Device | undefined;
  readonly threads?: number | undefined;
  /** Adds `profile` to the result. */
  readonly profile?: boolean | undefined;
}

/** How texts are written. For an encoder-decoder, the defaults are those of its generation config. */
export interface SearchOptions extends RunOptions {
  readonly maxNewTokens?: number | undefined;
  readonly minNewTokens?: number | undefined;
  /** Default: 1, which is greedy. */
  readonly numBeams?: number | undefined;
  /** A beam's log probability is divided by its length to this power. Default: 1. */
  readonly lengthPenalty?: number | undefined;
  /** No run of so many tokens appears twice. Default: 0, which allows any. */
  readonly noRepeatNgramSize?: number | undefined;
  /** For a multilingual model: the language that tags the input, and the one whose tag is the first new token. */
  readonly sourceLang?: string | undefined;
  readonly targetLang?: string | undefined;
  /** How many tokens of a file's inputs, times the beams, are run together. Default: 2048. */
  readonly batchTokens?: number | undefined;
  /** How much of the weights may stay in memory between tokens. Default: half of what is free. */
  readonly maxMemory?: Size | undefined;
}

export interface VerifyOptions extends SearchOptions {
  /** A safetensors file with `input_ids` and the `logits` that the real framework gave for them. */
  readonly reference?: string | undefined;
  /** Replaces the limit on the reference's logits, and that on each step of two models. */
  readonly tolerance?: number | undefined;
  /** The most that the mean KL divergence of two models' logits may be, in nats. */
  readonly maxKl?: number | undefined;
  /** One model was quantized by a method that moves weights on purpose, though its config does not say so. */
  readonly calibrated?: boolean | undefined;
  /** False compares only configs and weights. */
  readonly run?: boolean | undefined;
  readonly prompt?: string | undefined;
  /** A file of text or JSON Lines. */
  readonly data?: string | undefined;
  /** Both models write a text for each line of `data`, and B's are scored against A's. */
  readonly bleu?: boolean | undefined;
  /** A file with the right text for each line, against which both are scored. */
  readonly targets?: string | undefined;
  /** The least BLEU of B against A that passes. */
  readonly minBleu?: number | undefined;
  /** How many tokens are run. */
  readonly tokens?: number | undefined;
  readonly seed?: number | undefined;
  /** The expert-parallel size that the overload factor is for. Default: the stored one. */
  readonly ep?: number | undefined;
  /** `first` accepts copies of a tensor that differ. */
  readonly replicas?: "check" | "first" | undefined;
  /** A file to write: a page (`.html`), JUnit (`.xml`) or Markdown (`.md`). */
  readonly report?: string | undefined;
}

export interface ConvertOptions extends WriteOptions, Pick<VerifyOptions, "report" | "maxKl"> {
  /** Verifies the output against the source, and publishes it only if it passes. */
  readonly verify?: boolean | undefined;
}

export interface GenerateOptions extends SearchOptions {
  /** The text to continue or to translate. Or else `data`: a file of text or JSON Lines with one on each line. */
  readonly prompt?: string | undefined;
  readonly data?: string | undefined;
  /** Default: 0, which is greedy; 1 if `topK` or `topP` is given. */
  readonly temperature?: number | undefined;
  readonly topK?: number | undefined;
  readonly topP?: number | undefined;
  readonly seed?: number | undefined;
  /** Gets the new text piece by piece. For `data`, that is a line for each input. A continuation goes behind `prompt`. */
  readonly onText?: ((text: string, isContinuation: boolean) => void) | undefined;
}

export const isPage = (report: string): boolean => /\.html?$/i.test(report);

const MOST_TOKENS = 1 << 20;

const RUN_RULES: Rules<RunOptions> = {
  ...SOURCE_RULES,
  device: oneOf(...DEVICES),
  threads: TENSOR_RULES.threads,
  profile: FLAG,
};

const SEARCH_RULES: Rules<Omit<SearchOptions, keyof RunOptions>> = {
  maxNewTokens: upTo(MOST_TOKENS),
  minNewTokens: COUNT,
  numBeams: upTo(256),
  lengthPenalty: rule("a number", Number.isFinite),
  noRepeatNgramSize: COUNT,
  sourceLang: TEXT,
  targetLang: TEXT,
  batchTokens: upTo(MOST_TOKENS),
  maxMemory: sizeFrom("0B"),
};

export const SEARCH_KEYS = Object.keys(SEARCH_RULES) as (keyof typeof SEARCH_RULES)[];

export const VERIFY_RULES: Rules<VerifyOptions> = {
  ...RUN_RULES,
  ...SEARCH_RULES,
  bleu: FLAG,
  targets: TEXT,
  minBleu: rule("a number from 0 to 100", (value) => typeof value === "number" && value >= 0 && value <= 100),
  reference: TEXT,
  tolerance: AMOUNT,
  maxKl: AMOUNT,
  calibrated: FLAG,
  run: FLAG,
  prompt: TEXT,
  data: TEXT,
  tokens: upTo(MOST_TOKENS),
  seed: COUNT,
  ep: PARALLEL_SIZE,
  replicas: TENSOR_RULES.replicas,
  report: rule(
    "a file name that ends in .html, .xml (JUnit) or .md (Markdown)",
    (value) => typeof value === "string" && /\.(html?|xml|md|markdown)$/i.test(value),
  ),
};

export const CONVERT_RULES: Rules<ConvertOptions> = {
  ...WRITE_RULES,
  verify: FLAG,
  maxKl: AMOUNT,
  report: VERIFY_RULES.report,
};

export const GENERATE_RULES: Rules<GenerateOptions> = {
  ...RUN_RULES,
  ...SEARCH_RULES,
  prompt: TEXT,
  data: TEXT,
  temperature: AMOUNT,
  topK: upTo(2 ** 31),
  topP: rule("a number above 0 and up to 1", (value) => typeof value === "number" && value > 0 && value <= 1),
  seed: COUNT,
  onText: CALLBACK,
};
