// `generate`: the check that anyone can judge, since a wrong model does not talk sense.
import { freemem } from "node:os";
import type { Session } from "../addon/session.js";
import { unique } from "../base/collections.js";
import { coded, ShardsmithError } from "../base/errors.js";
import { seededRandom } from "../base/random.js";
import { bytesOf, checkOptions } from "../base/rules.js";
import { openSource } from "../convert/source.js";
import { loadTokenizer, type Tokenizer } from "../formats/tokenizer.js";
import { checkSequences, longestSequence, type Sequence } from "../runtime/batch.js";
import { decode } from "../runtime/decode.js";
import { withSession } from "../runtime/device.js";
import { sample } from "../runtime/sampling.js";
import { GENERATE_RULES, type GenerateOptions, threadsOf } from "./options.js";

export interface Generation {
  readonly ok: true;
  readonly prompt: string;
  /** The continuation, without the prompt and without special tokens. */
  readonly text: string;
  readonly promptTokens: readonly number[];
  readonly tokens: readonly number[];
  /** What ended it: an end-of-text token, `maxNewTokens`, or the end of the model's positions. */
  readonly finish: "stop" | "length" | "context";
  readonly device: Session["device"];
  readonly notices: readonly string[];
}

const NEW_TOKENS = 64;

/** Continues a prompt with the checkpoint at `source`, run as it is stored. */
export function generate(source: string, options: GenerateOptions): Promise<Generation> {
  return coded(async () => {
    checkOptions({ SRC: source }, options, GENERATE_RULES);
    const notices: string[] = [];
    const holdBytes =
      bytesOf(options.maxMemory) ??
      Math.floor(Math.min(freemem(), process.constrainedMemory() || Infinity) / 2);
    const generation = await withSession(
      options.device ?? "auto",
      { threads: threadsOf(options), holdBytes },
      notices,
      (session) => continuePrompt(session, source, options, notices),
    );
    return { ...generation, notices: unique(notices) };
  });
}

async function continuePrompt(
  session: Session,
  source: string,
  options: GenerateOptions,
  notices: string[],
): Promise<Omit<Generation, "notices">> {
  const {
    prompt,
    maxNewTokens = NEW_TOKENS,
    topK = Infinity,
    topP = 1,
    seed = 0,
    signal,
    onProgress,
  } = options;
  const { checkpoint } = await openSource(source, options, notices);
  const model = checkpoint.adapter();
  const tokenizer = await loadTokenizer(checkpoint.assets, "generate");
  const promptTokens = tokenizer.encode(prompt);
  if (promptTokens.length === 0) throw new ShardsmithError("bad-input", "--prompt gives no tokens.");
  checkSequences([promptTokens], model.spec, "--prompt");

  const sampling = { temperature: options.temperature ?? (topK < Infinity || topP < 1 ? 1 : 0), topK, topP };
  const random = seededRandom(seed);
  const choose = (logits: Float64Array): number => sample(logits, sampling, random);
  // The last token is never fed back, so it needs no position.
  const count = Math.min(maxNewTokens, longestSequence(model.spec) - promptTokens.length + 1);
  const text = new TextStream(tokenizer, promptTokens, options.onText);
  const tokens: number[] = [];
  let finish: Generation["finish"] = count < maxNewTokens ? "context" : "length";
  for await (const token of decode(session, model, {
    prompt: promptTokens,
    count,
    choose,
    signal,
    onProgress,
  })) {
    tokens.push(token);
    if (tokenizer.stopIds.has(token)) {
      finish = "stop";
      break;
    }
    text.push(token);
  }
  if (finish === "context") notices.push(`The text ends with the model's ${model.spec.context} positions.`);
  return { ok: true, prompt, text: text.close(), promptTokens, tokens, finish, device: session.device };
}

/** A token's text depends on its neighbours, so each is decoded behind the ones before it. */
class TextStream {
  private text = "";
  private pending: number[] = [];

  constructor(
    private readonly tokenizer: Tokenizer,
    private before: Sequence,
    private readonly onText: GenerateOptions["onText"],
  ) {}

  push(token: number): void {
    this.pending.push(token);
    const piece = this.pendingText();
    if (piece !== "" && !piece.endsWith("\ufffd")) this.flush(piece); // Else a character's last bytes are to come.
  }

  close(): string {
    this.flush(this.pendingText());
    return this.text;
  }

  private pendingText(): string {
    return this.tokenizer
      .decode([...this.before, ...this.pending])
      .slice(this.tokenizer.decode(this.before).length);
  }

  private flush(piece: string): void {
    this.text += piece;
    [this.before, this.pending] = [this.pending, []];
    if (piece !== "") this.onText?.(piece);
  }
}
