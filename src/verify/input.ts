// The tokens that two models are run on.
import { range } from "../base/collections.js";
import { seededRandom } from "../base/random.js";
import { plural } from "../base/text.js";
import { cut, tokenize } from "../convert/corpus.js";
import type { Checkpoint } from "../formats/format.js";
import { TOKENIZER_FILE } from "../formats/tokenizer.js";
import { readDocuments } from "../io/documents.js";
import type { Sequence } from "../runtime/batch.js";
import type { VerifyOptions } from "./options.js";
import type { ExecutionCheck } from "./result.js";

export interface Input {
  readonly kind: ExecutionCheck["input"];
  readonly sequences: readonly Sequence[];
}

const [SEEDED_TOKENS, GIVEN_TOKENS] = [128, 2048];

export async function inputFor(
  a: Checkpoint,
  b: Checkpoint,
  options: VerifyOptions,
  notices: string[],
): Promise<Input> {
  const { prompt, data, tokens, seed = 0 } = options;
  const smaller = a.model.spec.vocab <= b.model.spec.vocab ? a.model.spec : b.model.spec;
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
  const corpus = { sources: [[data ?? flag, documents]] as const, flag, budget, length: context };
  const { sequences, isCut } = await tokenize(
    corpus,
    a.assets.has(TOKENIZER_FILE) ? a.assets : b.assets,
    smaller,
  );
  if (isCut)
    notices.push(
      `Only the first ${plural(budget, "token")} of ${data ?? flag} are run. --tokens raises that.`,
    );
  return { kind, sequences };
}
