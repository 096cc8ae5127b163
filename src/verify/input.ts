// The tokens that two models are run on.
import { range } from "../base/collections.js";
import { seededRandom } from "../base/random.js";
import { plural } from "../base/text.js";
import { cut, tokenize } from "../convert/corpus.js";
import { type Assets, hasTokenizer } from "../formats/assets.js";
import type { Checkpoint } from "../formats/format.js";
import { decoderStart, generationConfig } from "../formats/tokenizer.js";
import { readDocuments } from "../io/documents.js";
import type { ModelSpec } from "../model/spec.js";
import { hasEncoder, stackSpec } from "../model/stacks.js";
import type { Examples } from "../runtime/batch.js";
import type { VerifyOptions } from "./options.js";
import type { ExecutionCheck } from "./result.js";

export interface Input extends Examples {
  readonly kind: ExecutionCheck["input"];
}

const [SEEDED_TOKENS, GIVEN_TOKENS] = [128, 2048];

/** Two sides that are compared have the same tokens, so one tokenizer serves both. */
export const assetsOf = (a: Checkpoint, b: Checkpoint): Assets =>
  hasTokenizer(a.assets) ? a.assets : b.assets;

/** An encoder gets the tokens, and its decoder the same ones behind its first. */
export async function inputFor(
  a: Checkpoint,
  b: Checkpoint,
  options: VerifyOptions,
  notices: string[],
): Promise<Input> {
  const smaller = a.model.spec.vocab <= b.model.spec.vocab ? a.model.spec : b.model.spec;
  if (!hasEncoder(smaller)) return tokensFor(a, b, smaller, options, notices);
  const { kind, sequences: sources } = await tokensFor(a, b, stackSpec(smaller, "encoder"), options, notices);
  const start = decoderStart(smaller, await generationConfig(a.assets));
  const sequences = sources.map((source) => [start, ...source.slice(0, -1)].map((id) => id % smaller.vocab));
  return { kind, sequences, sources };
}

async function tokensFor(
  a: Checkpoint,
  b: Checkpoint,
  smaller: ModelSpec,
  options: VerifyOptions,
  notices: string[],
): Promise<Input> {
  const { prompt, data, tokens, seed = 0, sourceLang } = options;
  const context = Math.min(a.model.spec.context, b.model.spec.context);
  if (prompt === undefined && data === undefined) {
    const random = seededRandom(seed);
    const ids = range(tokens ?? SEEDED_TOKENS).map(() => Math.floor(random() * smaller.vocab));
    return { kind: "seeded", sequences: cut(ids, context) };
  }

  const [kind, flag] = data === undefined ? (["prompt", "--prompt"] as const) : (["data", "--data"] as const);
  const budget = tokens ?? GIVEN_TOKENS;
  const documents =
    data === undefined ? [{ content: prompt ?? "", origin: flag }] : await readDocuments(data, budget, flag);
  const corpus = {
    sources: [[data ?? flag, documents]] as const,
    flag,
    budget,
    length: context,
    language: sourceLang,
  };
  const { sequences, isCut } = await tokenize(corpus, assetsOf(a, b), smaller);
  if (isCut)
    notices.push(
      `Only the first ${plural(budget, "token")} of ${data ?? flag} are run. --tokens raises that.`,
    );
  return { kind, sequences };
}
