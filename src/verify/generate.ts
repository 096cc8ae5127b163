// `generate`: the check that anyone can judge, since a wrong model does not talk sense.

import { freemem } from "node:os";
import type { Session } from "../addon/session.js";
import { unique } from "../base/collections.js";
import { coded, ShardsmithError, throwIfAborted } from "../base/errors.js";
import { seededRandom } from "../base/random.js";
import { bytesOf, checkOptions } from "../base/rules.js";
import { computeThreadsOf } from "../convert/options.js";
import { openSource } from "../convert/source.js";
import { loadTokenizer, type Tokenizer } from "../formats/tokenizer.js";
import { checkSequences, longestSequence, type Sequence } from "../runtime/batch.js";
import { type Decoder, decoderFor, graphDecoder, nativeDecoder } from "../runtime/decode.js";
import { withSession } from "../runtime/device.js";
import { withGraph } from "../runtime/graph.js";
import { sample } from "../runtime/sampling.js";
import { GENERATE_RULES, type GenerateOptions } from "./options.js";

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
      { threads: computeThreadsOf(options), holdBytes },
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
  const { prompt, maxNewTokens = NEW_TOKENS } = options;
  const { checkpoint } = await openSource(source, options, notices);
  const [model, { spec }] = [checkpoint.adapter(), checkpoint.model];
  const tokenizer = await loadTokenizer(checkpoint.assets, "generate");
  const promptTokens = tokenizer.encode(prompt);
  if (promptTokens.length === 0) throw new ShardsmithError("bad-input", "--prompt gives no tokens.");
  checkSequences([promptTokens], spec, "--prompt");
  notices.push(...checkpoint.deviations.map(({ detail }) => detail));

  // The last token is never fed back, so it needs no position.
  const count = Math.min(maxNewTokens, longestSequence(spec) - promptTokens.length + 1);
  const write = (start: () => Decoder): ReturnType<typeof writeText> =>
    writeText(decoderFor(spec, start), tokenizer, promptTokens, count, options);
  const { text, tokens, device } = checkpoint.openGraph
    ? await withGraph(checkpoint.openGraph(computeThreadsOf(options)), async (graph) => ({
        ...(await write(() => graphDecoder(graph, spec.vocab))),
        device: { kind: "cpu", name: graph.engine } as const,
      }))
    : {
        ...(await write(() => nativeDecoder(session, model, promptTokens.length + count, options))),
        device: session.device,
      };

  const finish = tokens.some((token) => tokenizer.stopIds.has(token))
    ? "stop"
    : count < maxNewTokens
      ? "context"
      : "length";
  if (finish === "context") notices.push(`The text ends with the model's ${spec.context} positions.`);
  return { ok: true, prompt, text, promptTokens, tokens, finish, device };
}

async function writeText(
  decoder: Decoder,
  tokenizer: Tokenizer,
  prompt: Sequence,
  count: number,
  options: GenerateOptions,
): Promise<{ text: string; tokens: number[] }> {
  const { topK = Infinity, topP = 1, seed = 0 } = options;
  const sampling = { temperature: options.temperature ?? (topK < Infinity || topP < 1 ? 1 : 0), topK, topP };
  const random = seededRandom(seed);
  const text = new TextStream(tokenizer, prompt, options.onText);
  const tokens: number[] = [];
  while (tokens.length < count) {
    throwIfAborted(options.signal);
    const token = sample(await decoder(tokens.length === 0 ? prompt : tokens.slice(-1)), sampling, random);
    tokens.push(token);
    if (tokenizer.stopIds.has(token)) break;
    text.push(token);
  }
  return { text: text.close(), tokens };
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
