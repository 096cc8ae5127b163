// How many of the embedding's rows are real tokens. Cutting one would be silent, so every doubt keeps rows.
import { roundUp } from "../../base/collections.js";
import { type Config, isCount } from "../../base/values.js";
import type { ReadRequest } from "../format.js";
import { measureTokenizer, type TokenizerSize } from "../tokenizer.js";
import type { SmallFiles } from "./tokenizer.js";

export interface VocabularyEvidence extends SmallFiles {
  readonly args: Config;
  /** The rows that are stored, padding included. */
  readonly rows: number;
  /** The size in the assets' config. */
  readonly configured: number | undefined;
}

/** Undefined if nothing tells. */
export async function realVocabulary(
  evidence: VocabularyEvidence,
  request: ReadRequest,
): Promise<number | undefined> {
  const { args, rows, assets, tokenizerRun, configured } = evidence;
  const { notices } = request;
  const stated = isCount(args.vocab_size) && args.vocab_size > 0 ? args.vocab_size : undefined;
  if (stated !== undefined && stated === configured && !request.assets) return stated;

  const measured = await measureTokenizer(assets, tokenizerRun, request);
  const tokens = measured?.certain;
  if (tokens !== undefined && tokens > rows) {
    notices.push(
      `The tokenizer has ${tokens} tokens, but the embedding has only ${rows} rows. Is it this model's?`,
    );
  }
  const fitting = (size: number | undefined): number | undefined => (size && size <= rows ? size : undefined);
  // With a real tokenizer Megatron sizes the embedding from that, whatever `vocab_size` says.
  const isBinding = typeof args.tokenizer_type !== "string" || args.tokenizer_type.startsWith("Null");
  const claimed = isBinding ? (stated ?? fitting(configured)) : fitting(configured);
  const bound = claimed === undefined && measured ? rowsOfTokenizer(measured, args, rows) : tokens;
  if (claimed === undefined && fitting(bound) === undefined) {
    if (stated !== rows) {
      notices.push(
        `The true size of the vocabulary is unknown, so all ${rows} rows are kept, padding included. ` +
          "--assets with the tokenizer, or --set vocab_size=N, trims them.",
      );
    }
    return undefined;
  }
  const size = Math.max(claimed ?? fitting(stated) ?? 0, fitting(bound) ?? 0);
  if (claimed !== undefined && size > claimed) {
    notices.push(
      `The tokenizer has ${size} tokens, more than vocab_size ${claimed}, so ${size} rows are kept.`,
    );
  }
  if (isBinding && size === stated && paddingImpliesOneMore(args, size, rows)) {
    notices.push(
      `Older null tokenizers add an end-of-document token after vocab_size ${size}. It is cut with the padding; ` +
        `if the data used it, pass --set vocab_size=${size + 1}.`,
    );
  }
  return size;
}

/** Special tokens that are only assumed keep their rows. If padding does not explain the rest, there may be more. */
function rowsOfTokenizer({ certain, likely }: TokenizerSize, args: Config, rows: number): number | undefined {
  if (likely === certain || certain > rows) return certain;
  return roundUp(likely, paddingMultiple(args)) < rows ? undefined : Math.min(likely, rows);
}

function paddingMultiple(args: Config): number {
  return Number(args.make_vocab_size_divisible_by) * Number(args.tensor_model_parallel_size);
}

function paddingImpliesOneMore(args: Config, size: number, rows: number): boolean {
  const multiple = paddingMultiple(args);
  return roundUp(size, multiple) < rows && roundUp(size + 1, multiple) === rows;
}
