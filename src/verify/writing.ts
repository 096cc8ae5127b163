// Writes a text for each input, batch by batch, on our runtime or in the checkpoint's own engine.
import { freemem } from "node:os";
import type { Session } from "../addon/session.js";
import { packRuns } from "../base/collections.js";
import { present } from "../base/errors.js";
import { bytesOf } from "../base/rules.js";
import { computeThreadsOf } from "../convert/options.js";
import type { Checkpoint } from "../formats/format.js";
import { steadyLength } from "../model/rope.js";
import type { ModelSpec } from "../model/spec.js";
import { hasEncoder } from "../model/stacks.js";
import { BATCH_TOKENS, type Sequence } from "../runtime/batch.js";
import { type Decoder, graphDecoder, NativeDecoder, restarting, type Workload } from "../runtime/decode.js";
import { withSession } from "../runtime/device.js";
import { withGraph } from "../runtime/graph.js";
import { findBest } from "../runtime/search.js";
import type { GenerateOptions } from "./options.js";
import { TextStream } from "./text-stream.js";
import type { Input, WritingPlan } from "./writing-plan.js";

export interface Written {
  readonly prompt: string;
  /** The continuation or the translation, without the prompt and without special tokens. */
  readonly text: string;
  readonly promptTokens: readonly number[];
  readonly tokens: readonly number[];
  /** What ended it: an end-of-text token, `maxNewTokens`, or the end of the model's positions. */
  readonly finish: "stop" | "length" | "context";
}

export async function writeTexts(
  checkpoint: Checkpoint,
  plan: WritingPlan,
  options: GenerateOptions,
  notices: string[],
): Promise<{ outputs: Written[]; device: Session["device"] }> {
  const [model, { spec }, threads] = [checkpoint.adapter(), checkpoint.model, computeThreadsOf(options)];
  notices.push(...checkpoint.deviations.map(({ detail }) => detail));
  const write = async (start: (workload: Workload) => Decoder): Promise<Written[]> => {
    const outputs = await writeBatches(start, spec, plan, options);
    if (outputs.some(({ finish }) => finish === "context"))
      notices.push(`The text ends with the model's ${spec.context} positions.`);
    return outputs;
  };
  if (checkpoint.openGraph) {
    return withGraph(checkpoint.openGraph(threads), async (graph) => ({
      outputs: await write((workload) => graphDecoder(graph, spec.vocab, workload)),
      device: { kind: "cpu", name: graph.engine },
    }));
  }
  const holdBytes =
    bytesOf(options.maxMemory) ??
    Math.floor(Math.min(freemem(), process.constrainedMemory() || Infinity) / 2);
  return withSession(options.device ?? "auto", { threads, holdBytes }, notices, async (session) => {
    let last: NativeDecoder | undefined;
    const start = (workload: Workload): Decoder => {
      last?.close();
      last = new NativeDecoder(session, model, workload, options);
      return last;
    };
    return { outputs: await write(start), device: session.device };
  });
}

/** A short input has a cache for its output all the same. */
const FEWEST_TOKENS = 32;

async function writeBatches(
  start: (workload: Workload) => Decoder,
  spec: ModelSpec,
  plan: WritingPlan,
  options: GenerateOptions,
): Promise<Written[]> {
  const { batchTokens = BATCH_TOKENS, data, onText } = options;
  // Frequencies that follow the longest sequence would let one input change another.
  const budget = steadyLength(spec) < Infinity ? 0 : batchTokens;
  const costOf = ({ tokens }: Input): number => Math.max(FEWEST_TOKENS, tokens.length) * plan.search.beams;
  const outputs: Written[] = [];
  for (const batch of packRuns(plan.inputs, costOf, budget)) {
    const written = await writeBatch(
      start,
      spec,
      plan,
      batch,
      data === undefined ? options : { ...options, onText: undefined },
    );
    for (const output of written) {
      if (data !== undefined)
        onText?.(`${outputs.length > 0 ? "\n" : ""}${output.text.replace(/\r?\n/g, " ")}`, false);
      outputs.push(output);
    }
  }
  return outputs;
}

async function writeBatch(
  start: (workload: Workload) => Decoder,
  spec: ModelSpec,
  { search, tokenizer, maxNewTokens }: WritingPlan,
  batch: readonly Input[],
  { signal, onText }: GenerateOptions,
): Promise<Written[]> {
  const tasks = batch.filter(({ tokens }) => tokens.length > 0);
  const workload = {
    inputs: tasks.length,
    sources: hasEncoder(spec) ? tasks.map(({ tokens }) => tokens) : undefined,
    hypotheses: tasks.length * search.beams,
    length: tasks.reduce((most, task) => Math.max(most, task.prompt.length + task.maxNewTokens), 0),
  };
  const emit = (piece: string): void => onText?.(piece, !hasEncoder(spec));
  const streams = batch.map(({ prompt }) => new TextStream(tokenizer, prompt, emit));
  // With more beams, the best so far is not the start of the best in the end. Moses joins words by what follows them.
  const onStep =
    onText && search.beams === 1 && !hasEncoder(spec)
      ? (tokens: Sequence): void => streams[0]?.extend(tokens)
      : undefined;
  const best = await findBest(
    restarting(spec, () => start(workload)),
    tasks,
    search,
    { signal, onStep },
  );
  return batch.map((input, i) => {
    const tokens = best[tasks.indexOf(input)]?.tokens ?? [];
    const isStopped = tokens.length === 0 || search.stopIds.has(present(tokens.at(-1)));
    const finish = isStopped ? "stop" : input.maxNewTokens < maxNewTokens ? "context" : "length";
    return {
      prompt: input.text,
      text: present(streams[i]).close(tokens),
      promptTokens: input.tokens,
      tokens,
      finish,
    };
  });
}
