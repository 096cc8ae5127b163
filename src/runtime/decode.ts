// What may follow each of several hypotheses, over a KV cache.
import type { Session } from "../addon/session.js";
import { range } from "../base/collections.js";
import { present } from "../base/errors.js";
import type { Supervision } from "../base/progress.js";
import type { ModelSpec } from "../model/spec.js";
import { type Adapter, headOf } from "./adapter.js";
import { type Batch, batchOf, batchOfPieces, type Sequence } from "./batch.js";
import { Forward } from "./forward.js";
import type { Graph, GraphCall } from "./graph.js";
import { KvCache } from "./kv-cache.js";
import { type Activations, NativeOps } from "./native-ops.js";
import type { Module } from "./ops.js";
import { encode } from "./pass.js";

/** Adds tokens to a hypothesis of the last call. Before the first call, each input has one that is empty. */
export interface Step {
  readonly parent: number;
  readonly tokens: Sequence;
}

export interface Choice {
  readonly token: number;
  readonly logProbability: number;
}

/** Either call makes one hypothesis of each step, and forgets those before. */
export interface Decoder {
  logits(steps: readonly Step[]): Promise<Float64Array[]>;
  /** The likeliest first, and the lower id on a tie. */
  likeliest(steps: readonly Step[], count: number): Promise<Choice[][]>;
}

export interface Workload {
  readonly inputs: number;
  /** For an encoder-decoder. */
  readonly sources: readonly Sequence[] | undefined;
  /** The most hypotheses at a time, and the most tokens in one. */
  readonly hypotheses: number;
  readonly length: number;
}

interface Hypothesis {
  readonly slot: number;
  readonly length: number;
  readonly source: number;
}

const heads = new WeakMap<Adapter, Module>();

export class NativeDecoder implements Decoder {
  private readonly cache: KvCache;
  private readonly sources: Batch | undefined;
  private readonly head: Module;
  private hypotheses: readonly Hypothesis[];
  private hasRun = false;

  constructor(
    private readonly session: Session,
    private readonly model: Adapter,
    { inputs, sources, hypotheses, length }: Workload,
    private readonly supervision: Supervision,
  ) {
    this.cache = new KvCache(session, hypotheses, length);
    this.sources = sources && batchOf(sources);
    this.hypotheses = range(inputs).map((source) => ({ slot: source, length: 0, source }));
    // The session holds a matrix in memory by its identity, so every decoder of a model must name the same one.
    this.head = heads.get(model) ?? headOf(model);
    heads.set(model, this.head);
  }

  async logits(steps: readonly Step[]): Promise<Float64Array[]> {
    const { id, width } = this.record(steps);
    const all = this.session.readBuffer(id);
    await this.run();
    return steps.map((_, i) => all().subarray(i * width, (i + 1) * width));
  }

  /** A softmax and its top few are what a router computes, on any device. */
  async likeliest(steps: readonly Step[], count: number): Promise<Choice[][]> {
    const { id, width } = this.record(steps);
    const routing = this.session.steps.route(
      id,
      width,
      count,
      false,
      undefined,
      false,
      undefined,
      1,
      1,
      1,
      1,
    );
    const found = this.session.readChoices(routing);
    await this.run();
    return steps.map((_, i) =>
      range(count, i * count).map((at) => ({
        token: present(found()[at]),
        logProbability: Math.log(present(found()[steps.length * count + at])),
      })),
    );
  }

  close(): void {
    this.cache.release();
  }

  private record(steps: readonly Step[]): Activations {
    const { session, model, cache } = this;
    const placed = this.place(steps);
    const pieces = placed.map(({ slot, length, source }, i) => ({
      tokens: present(steps[i]).tokens,
      row: slot * cache.capacity,
      past: length,
      source,
    }));
    const batch = batchOfPieces(pieces, this.sources);
    this.hypotheses = placed.map((one, i) => ({ ...one, length: one.length + present(batch.lengths[i]) }));
    const ops = new NativeOps(session, batch, { cache });
    const encoded = this.hasRun ? undefined : encode(session, model, batch);
    return ops.linear(ops.lastRows(new Forward(ops, model, "decoder", encoded).hiddenStates()), this.head);
  }

  /** A parent's first child takes over its slot, and each other gets a copy in a slot that has come free. */
  private place(steps: readonly Step[]): Hypothesis[] {
    const parents = steps.map(({ parent }) => present(this.hypotheses[parent]));
    const inUse = new Set(parents.map(({ slot }) => slot));
    const [free, taken] = [range(this.cache.slots).filter((slot) => !inUse.has(slot)), new Set<Hypothesis>()];
    return parents.map((parent) => {
      if (taken.size < taken.add(parent).size) return parent;
      const slot = present(free.shift());
      this.cache.fork(parent.slot, slot, parent.length);
      return { ...parent, slot };
    });
  }

  private async run(): Promise<void> {
    await this.session.run(this.supervision, this.hasRun ? undefined : "run");
    this.hasRun = true;
  }
}

/** LongRoPE changes every frequency once a sequence outgrows the original context, which outdates the cache. */
export function restarting(spec: ModelSpec, start: () => Decoder): Decoder {
  let decoder = start();
  if (spec.rope_scaling !== "longrope") return decoder;
  let histories: readonly Sequence[] = [[]];
  const isLong = (): boolean => present(histories[0]).length > spec.rope_original_context;
  const renewed = (steps: readonly Step[]): readonly Step[] => {
    const isSteady = isLong() || histories[0]?.length === 0;
    histories = steps.map(({ parent, tokens }) => [...present(histories[parent]), ...tokens]);
    if (isSteady || !isLong()) return steps;
    decoder = start();
    return histories.map((tokens) => ({ parent: 0, tokens }));
  };
  return {
    logits(steps) {
      const next = renewed(steps);
      return decoder.logits(next);
    },
    likeliest(steps, count) {
      const next = renewed(steps);
      return decoder.likeliest(next, count);
    },
  };
}

/** The engine takes one hypothesis at a time. */
export function graphDecoder(graph: Graph, vocab: number, { inputs, sources }: Workload): Decoder {
  let calls: GraphCall[] = [];
  const logits = async (steps: readonly Step[]): Promise<Float64Array[]> => {
    for (const input of calls.length === 0 ? range(inputs) : [])
      calls.push((await graph.start(sources?.[input])).call);
    const [rows, next]: [Float64Array[], GraphCall[]] = [[], []];
    for (const { parent, tokens } of steps) {
      const output = await present(calls[parent])(tokens);
      rows.push(Float64Array.from(output.logits.subarray(-vocab)));
      next.push(output.next);
    }
    calls = next;
    return rows;
  };
  return {
    logits,
    likeliest: async (steps, count) => (await logits(steps)).map((row) => likeliestOf(row, count)),
  };
}

function likeliestOf(logits: Float64Array, count: number): Choice[] {
  const sorted = logits.toSorted();
  const [peak, least] = [present(sorted.at(-1)), present(sorted.at(-count))];
  const logTotal = peak + Math.log(logits.reduce((total, logit) => total + Math.exp(logit - peak), 0));
  return range(logits.length)
    .filter((token) => !(present(logits[token]) < least))
    .map((token) => ({ token, logProbability: present(logits[token]) - logTotal }))
    .sort((a, b) => b.logProbability - a.logProbability)
    .slice(0, count);
}
