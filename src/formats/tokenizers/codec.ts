// Between text and ids, whatever files a tokenizer came in.
import { messageOf, ShardsmithError } from "../../base/errors.js";
import { type Config, isCount } from "../../base/values.js";
import type { Tokens } from "./description.js";
import { startEngine } from "./engine.js";
import { TOKENIZER_FILE } from "./files.js";

/** A translation model may have a vocabulary for each. Any other model has one for both. */
export type Side = "source" | "target";

export interface Codec {
  /** In the source's ids. `isFramed` adds the special tokens that go around a text. */
  encode(text: string, isFramed: boolean): number[];
  /** From the target's ids, without special tokens. */
  decode(ids: readonly number[]): string;
  idOf(token: string, side: Side): number | undefined;
  readonly notices?: readonly string[];
}

/** `text` is a tokenizer.json. */
export async function describedCodec(text: string, settings: Config): Promise<Codec> {
  const engine = await startEngine(text, settings).catch((error) => {
    throw new ShardsmithError("unsupported", `${TOKENIZER_FILE} cannot be used: ${messageOf(error)}.`);
  });
  return {
    // A character that has no token, where there is no unknown token either, is left out, as in the Rust library.
    encode: (input, isFramed) => engine.encode(input, { add_special_tokens: isFramed }).ids.filter(isCount),
    decode: (ids) =>
      engine.decode([...ids], { skip_special_tokens: true, clean_up_tokenization_spaces: false }),
    idOf: (token) => engine.token_to_id(token),
  };
}

/** The tokens of a tokenizer.json, without running it. */
export function describedTokens(text: string): Tokens {
  try {
    const { model, added_tokens: added = [] } = JSON.parse(text);
    const entries: [string, unknown][] = Array.isArray(model.vocab)
      ? model.vocab.map(([token]: [string], id: number) => [token, id])
      : Object.entries(model.vocab);
    const tokens: string[] = [];
    for (const [token, id] of [...entries, ...added.map(({ content, id }: Config) => [content, id])])
      if (isCount(id) && id < 2 ** 32 - 1) tokens[id] = String(token);
    return tokens;
  } catch (error) {
    throw new ShardsmithError("damaged-file", `${TOKENIZER_FILE} has no vocabulary: ${messageOf(error)}.`);
  }
}
