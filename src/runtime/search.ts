// Beam search, scored and stopped as transformers does it. Greedy decoding and sampling are a beam of one.
import { range } from "../base/collections.js";
import { present, throwIfAborted } from "../base/errors.js";
import type { Sequence } from "./batch.js";
import type { Choice, Decoder, Step } from "./decode.js";
import { requireFinite, type Sampling, sample } from "./sampling.js";

export interface Search {
  readonly vocab: number;
  readonly beams: number;
  /** A finished hypothesis's log probability is divided by its length to this power. */
  readonly lengthPenalty: number;
  /** True stops once `beams` hypotheses are finished, false when a better one is unlikely, and "never" when none can be. */
  readonly earlyStopping: boolean | "never";
  /** No run of so many tokens appears twice. 0 allows any. */
  readonly noRepeatNgram: number;
  readonly minNewTokens: number;
  readonly stopIds: ReadonlySet<number>;
  /** The first new token, such as a language's tag, and the last that there is room for. */
  readonly forcedFirst: number | undefined;
  readonly forcedLast: number | undefined;
  readonly sampling: (Sampling & { readonly random: () => number }) | undefined;
}

export interface Task {
  readonly prompt: Sequence;
  readonly maxNewTokens: number;
}

/** `tokens` are the new ones. */
export interface Hypothesis {
  readonly tokens: Sequence;
  readonly score: number;
}

/** `parent` is the number that the decoder has for the hypothesis without its last token. */
type Running = Hypothesis & { readonly parent: number };

const byScore = (a: Hypothesis, b: Hypothesis): number => b.score - a.score;

/** The search for one input. */
class Beam {
  running: Running[];
  finished: Hypothesis[] = [];

  constructor(
    private readonly task: Task,
    private readonly search: Search,
    index: number,
  ) {
    this.running = [{ tokens: [], score: 0, parent: index }];
  }

  stepOf({ tokens, parent }: Running): Step {
    return { parent, tokens: tokens.length === 0 ? this.task.prompt : tokens.slice(-1) };
  }

  forcedAfter({ tokens }: Hypothesis): number | undefined {
    const { forcedFirst, forcedLast } = this.search;
    const last = tokens.length === this.task.maxNewTokens - 1 ? forcedLast : undefined;
    return last ?? (tokens.length === 0 ? forcedFirst : undefined);
  }

  bannedAfter({ tokens }: Hypothesis): Set<number> {
    const { noRepeatNgram, minNewTokens, stopIds } = this.search;
    const repeats = noRepeatNgram > 0 ? completions([...this.task.prompt, ...tokens], noRepeatNgram) : [];
    return new Set([...repeats, ...(tokens.length < minNewTokens ? stopIds : [])]);
  }

  /** `candidates` are the running hypotheses, each with one token more. */
  advance(candidates: readonly Running[]): void {
    const { beams, stopIds } = this.search;
    const ends = ({ tokens }: Hypothesis): boolean =>
      stopIds.has(present(tokens.at(-1))) || tokens.length >= this.task.maxNewTokens;
    const ranked = candidates.toSorted(byScore);
    const ended = ranked
      .slice(0, beams)
      .filter(ends)
      .map(({ tokens, score }) => ({ tokens, score: this.penalized(score, tokens.length) }));
    this.finished = [...this.finished, ...ended].sort(byScore).slice(0, beams);
    this.running = ranked.filter((candidate) => !ends(candidate)).slice(0, beams);
    if (this.isSettled()) this.running = [];
  }

  private isSettled(): boolean {
    const { beams, earlyStopping, lengthPenalty } = this.search;
    const [best, worst] = [this.running[0], this.finished[beams - 1]];
    if (!best || !worst) return false;
    if (earlyStopping === true || beams === 1) return true;
    const length =
      earlyStopping === "never" && lengthPenalty > 0 ? this.task.maxNewTokens : best.tokens.length;
    return this.penalized(best.score, length) <= worst.score;
  }

  private penalized(score: number, length: number): number {
    return score / length ** this.search.lengthPenalty;
  }
}

/** The tokens that would end a run of `size` which the sequence has already. */
function completions(sequence: Sequence, size: number): number[] {
  const ending = sequence.slice(sequence.length - size + 1);
  return range(sequence.length - size + 1)
    .filter((start) => ending.every((token, i) => sequence[start + i] === token))
    .map((start) => present(sequence[start + size - 1]));
}

/** For each step, enough allowed tokens that a full beam is left when those that end it are taken out. */
async function propose(
  decoder: Decoder,
  steps: readonly Step[],
  bans: readonly Set<number>[],
  { vocab, beams, stopIds, sampling }: Search,
): Promise<Choice[][]> {
  if (sampling) {
    return (await decoder.logits(steps)).map((logits, i) => {
      for (const token of present(bans[i])) logits.fill(-Infinity, token, token + 1);
      return [{ token: sample(logits, sampling, sampling.random), logProbability: 0 }];
    });
  }
  const wanted = beams + stopIds.size + bans.reduce((most, { size }) => Math.max(most, size), 0);
  return (await decoder.likeliest(steps, Math.min(vocab, wanted))).map((choices, i) => {
    requireFinite(present(choices[0]).logProbability);
    return choices.filter(({ token }) => !bans[i]?.has(token));
  });
}

/** The best hypothesis for each task. `onStep` gets the first task's best so far. */
export async function findBest(
  decoder: Decoder,
  tasks: readonly Task[],
  search: Search,
  { signal, onStep }: { signal?: AbortSignal | undefined; onStep?: ((tokens: Sequence) => void) | undefined },
): Promise<Hypothesis[]> {
  const beams = tasks.map((task, index) => new Beam(task, search, index));
  const best = beams.map((): Hypothesis => ({ tokens: [], score: -Infinity }));
  for (;;) {
    throwIfAborted(signal);
    const open = beams.flatMap((beam) => beam.running.map((one) => ({ beam, one })));
    if (open.length === 0) return best;
    const proposals = await propose(
      decoder,
      open.map(({ beam, one }) => beam.stepOf(one)),
      open.map(({ beam, one }) => beam.bannedAfter(one)),
      search,
    );
    let parent = 0;
    for (const [i, beam] of beams.entries()) {
      const candidates = beam.running.flatMap((one, j) => {
        const forced = beam.forcedAfter(one);
        const choices =
          forced === undefined ? present(proposals[parent + j]) : [{ token: forced, logProbability: 0 }];
        return choices.map(({ token, logProbability }) => ({
          tokens: [...one.tokens, token],
          score: one.score + logProbability,
          parent: parent + j,
        }));
      });
      parent += beam.running.length;
      beam.advance(candidates);
      best[i] = beam.finished[0] ?? beam.running[0] ?? present(best[i]);
    }
    onStep?.(present(best[0]).tokens);
  }
}
