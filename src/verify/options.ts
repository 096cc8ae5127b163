// The options of the commands that run a model.
import {
  AMOUNT,
  CALLBACK,
  COUNT,
  FLAG,
  oneOf,
  type Rules,
  required,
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
}

export interface VerifyOptions extends RunOptions {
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
  /** How many tokens are run. */
  readonly tokens?: number | undefined;
  readonly seed?: number | undefined;
  /** The expert-parallel size that the overload factor is for. Default: the stored one. */
  readonly ep?: number | undefined;
  /** `first` accepts copies of a tensor that differ. */
  readonly replicas?: "check" | "first" | undefined;
  /** A file to write: JUnit (`.xml`) or Markdown (`.md`). */
  readonly report?: string | undefined;
}

export interface ConvertOptions extends WriteOptions, Pick<VerifyOptions, "report" | "maxKl"> {
  /** Verifies the output against the source, and publishes it only if it passes. */
  readonly verify?: boolean | undefined;
}

export interface GenerateOptions extends RunOptions {
  readonly prompt: string;
  readonly maxNewTokens?: number | undefined;
  /** Default: 0, which is greedy; 1 if `topK` or `topP` is given. */
  readonly temperature?: number | undefined;
  readonly topK?: number | undefined;
  readonly topP?: number | undefined;
  readonly seed?: number | undefined;
  /** How much of the weights may stay in memory between tokens. Default: half of what is free. */
  readonly maxMemory?: Size | undefined;
  /** Gets the continuation piece by piece. */
  readonly onText?: ((text: string) => void) | undefined;
}

const MOST_TOKENS = 1 << 20;

const RUN_RULES: Rules<RunOptions> = {
  ...SOURCE_RULES,
  device: oneOf(...DEVICES),
  threads: TENSOR_RULES.threads,
};

export const VERIFY_RULES: Rules<VerifyOptions> = {
  ...RUN_RULES,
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
    "a file name that ends in .xml (JUnit) or .md (Markdown)",
    (value) => typeof value === "string" && /\.(xml|md|markdown)$/i.test(value),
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
  prompt: required(TEXT),
  maxNewTokens: upTo(MOST_TOKENS),
  temperature: AMOUNT,
  topK: upTo(2 ** 31),
  topP: rule("a number above 0 and up to 1", (value) => typeof value === "number" && value > 0 && value <= 1),
  seed: COUNT,
  maxMemory: sizeFrom("0B"),
  onText: CALLBACK,
};
