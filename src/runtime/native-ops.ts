// `Ops` as steps of a native session, on the CPU or on a GPU.

import type { Later, Session, Tally } from "../addon/session.js";
import { ACTIVATIONS, type BufferId, ROUNDED_CODES, type RoutingId, type Steps } from "../addon/steps.js";
import { cached, sum } from "../base/collections.js";
import { present, ShardsmithError } from "../base/errors.js";
import type { Matrix } from "../layout/matrix.js";
import { relativeBuckets } from "../model/positions.js";
import { cachedDim, layerIs, type ModelSpec } from "../model/spec.js";
import { stackOf } from "../model/stacks.js";
import { inputRoundingOf } from "../quant/module.js";
import {
  type Batch,
  capacityRuns,
  causalRanges,
  positionsWithout,
  rotaryTable,
  startsOf,
  wholeRanges,
} from "./batch.js";
import type { KvCache } from "./kv-cache.js";
import type { Module, Norm, Ops, ScoreTerms } from "./ops.js";

/** FP32 values on the device. */
export interface Activations {
  readonly id: BufferId;
  readonly rows: number;
  readonly width: number;
}

export interface Routing {
  readonly id: RoutingId;
  readonly topK: number;
}

/** Its sigmoid is 1, and that of its negative 0. */
const CERTAIN = 1e4;

export class NativeOps implements Ops<Activations, Routing> {
  private readonly steps: Steps;
  private readonly rotaryTables = new Map<ModelSpec, BufferId>();
  private readonly ranges = new Map<number, Uint32Array>();
  private readonly distanceTables = new Map<Matrix, BufferId>();

  constructor(
    private readonly session: Session,
    private readonly batch: Batch,
    private readonly options: { readonly cache?: KvCache; readonly roundsInputs?: boolean } = {},
  ) {
    this.steps = session.steps;
  }

  lookup(table: Matrix, by: "token" | "position", padding?: number): Activations {
    const { steps, batch } = this;
    const isPadded = padding !== undefined && batch.tokens.includes(padding);
    const rows =
      by === "token" ? batch.tokens : isPadded ? positionsWithout(padding, batch) : batch.positions;
    const found = steps.lookup(this.session.matrix(table), rows);
    const gates = (): BufferId =>
      steps.constant(Float32Array.from(batch.tokens, (token) => (token === padding ? -CERTAIN : CERTAIN)));
    return { id: isPadded ? steps.scale(found, 1, gates()) : found, rows: rows.length, width: table.cols };
  }

  linear(x: Activations, { weight, bias }: Module): Activations {
    requireWidth(x, weight.cols);
    const id = this.steps.linear(
      this.rounded(x, [weight]),
      this.session.matrix(weight),
      bias && this.session.load(bias),
    );
    return { id, rows: x.rows, width: weight.rows };
  }

  add(a: Activations, b: Activations): Activations {
    requireWidth(b, a.width);
    return { ...a, id: this.steps.add(a.id, b.id) };
  }

  split(x: Activations, widths: readonly number[], groups = 1): Activations[] {
    const run = sum(widths);
    requireWidth(x, groups * run);
    if (widths.length === 1) return [x];
    return widths.map((width, i) => {
      const part = this.blank(x.rows, groups * width);
      this.steps.copy(x.id, sum(widths.slice(0, i)), run, part.id, 0, width, x.rows * groups, width);
      return part;
    });
  }

  concat(parts: readonly Activations[], groups = 1): Activations {
    const first = present(parts[0]);
    if (parts.length === 1) return first;
    const whole = this.blank(first.rows, sum(parts.map(({ width }) => width)));
    let col = 0;
    for (const { id, rows, width } of parts) {
      const run = width / groups;
      this.steps.copy(id, 0, run, whole.id, col, whole.width / groups, rows * groups, run);
      col += run;
    }
    return whole;
  }

  norm(x: Activations, { weight, bias, epsilon }: Norm, spec: ModelSpec): Activations {
    const { session } = this;
    const id = this.steps.normalize(
      x.id,
      session.load(weight),
      bias && session.load(bias),
      epsilon ?? spec.norm_epsilon,
      spec.norm === "layer",
      spec.zero_centred ? 1 : 0,
    );
    return { ...x, id };
  }

  scale(x: Activations, factor: number): Activations {
    return { ...x, id: this.steps.scale(x.id, factor, undefined) };
  }

  gate(x: Activations, score: Activations): Activations {
    requireWidth(score, 1);
    return { ...x, id: this.steps.scale(x.id, 1, score.id) };
  }

  repeat(x: Activations, times: number): Activations {
    return { ...x, id: this.steps.repeat(x.id, x.width, times), width: x.width * times };
  }

  activate(x: Activations, factor: Activations | undefined, spec: ModelSpec): Activations {
    return {
      ...x,
      id: this.steps.activate(
        x.id,
        factor?.id,
        ACTIVATIONS.indexOf(spec.activation),
        spec.glu_limit,
        spec.glu_offset,
      ),
    };
  }

  rotate(x: Activations, spec: ModelSpec): Activations {
    if (spec.rope_dim % 2 !== 0)
      throw cannotRun(`RoPE turns pairs of values, and each head has ${spec.rope_dim} to turn`);
    const table = cached(this.rotaryTables, spec, () => this.steps.constant(rotaryTable(this.batch, spec)));
    return { ...x, id: this.steps.rotate(x.id, table, spec.rope_dim) };
  }

  attend(
    q: Activations,
    k: Activations,
    v: Activations,
    layer: number,
    spec: ModelSpec,
    { sinks, relative }: ScoreTerms,
  ): Activations {
    const { batch, session } = this;
    const isCausal = stackOf(spec, layer) === "decoder";
    const window = layerIs("windowed", spec, layer) ? spec.window : Infinity;
    const ranges = cached(this.ranges, window, () =>
      isCausal ? causalRanges(batch, window) : wholeRanges(batch),
    );
    const all = (name: string, x: Activations): BufferId =>
      this.options.cache?.append(`${name}${layer}`, x, batch) ?? x.id;
    const bias =
      relative &&
      cached(this.distanceTables, relative, () =>
        this.steps.lookup(session.matrix(relative), Uint32Array.from(relativeBuckets(spec, isCausal))),
      );
    return this.mix(q, all("k", k), all("v", v), ranges, spec, sinks && session.load(sinks), bias);
  }

  attendSource(
    q: Activations,
    layer: number,
    spec: ModelSpec,
    project: (part: "k" | "v") => Activations,
  ): Activations {
    const all = (part: "k" | "v"): BufferId =>
      this.options.cache?.source(`${part}${layer}`, () => project(part).id) ?? project(part).id;
    return this.mix(q, all("k"), all("v"), present(this.batch.source).ranges, spec);
  }

  route(logits: Activations, spec: ModelSpec, choiceBias: Matrix | undefined, like?: Routing): Routing {
    const { experts, top_k: topK, renormalize, routing_scale: scale } = spec;
    requireWidth(logits, experts);
    const [isLimited, model] = [spec.capacity_rule !== "none", like?.topK === topK ? like.id : undefined];
    const id = this.steps.route(
      logits.id,
      experts,
      topK,
      renormalize && !isLimited,
      model,
      spec.router_score === "sigmoid",
      choiceBias && this.session.load(choiceBias),
      spec.expert_groups,
      spec.top_groups || 1,
      spec.group_rating || 1,
      isLimited ? 1 : scale,
    );
    if (isLimited) {
      const runs = capacityRuns(this.batch, spec);
      this.steps.limit(
        id,
        runs,
        spec.priority_routing,
        renormalize,
        spec.renormalize_after_dropping,
        scale,
        model,
      );
    }
    return { id, topK };
  }

  dispatch(x: Activations, routing: Routing): Activations {
    return { id: this.steps.dispatch(x.id, routing.id), rows: x.rows * routing.topK, width: x.width };
  }

  groupedLinear(x: Activations, routing: Routing, experts: readonly Module[]): Activations {
    const { rows: width, cols } = present(experts[0]).weight;
    requireWidth(x, cols);
    const weights = experts.map(({ weight }) => this.session.matrix(weight));
    const biases = experts.flatMap(({ bias }) => (bias ? [this.session.load(bias)] : []));
    return {
      id: this.steps.groupedLinear(
        this.rounded(
          x,
          experts.map(({ weight }) => weight),
        ),
        routing.id,
        weights,
        biases,
      ),
      rows: x.rows,
      width,
    };
  }

  combine(x: Activations, routing: Routing): Activations {
    return { id: this.steps.combine(x.id, routing.id), rows: x.rows / routing.topK, width: x.width };
  }

  rows({ id, width }: Activations, first: number, count: number): Activations {
    const part = this.blank(count, width);
    this.steps.copy(id, first * width, width, part.id, 0, width, count, width);
    return part;
  }

  /** The last row of each sequence. */
  lastRows({ id, width, rows }: Activations): Activations {
    const { lengths } = this.batch;
    if (rows === lengths.length) return { id, width, rows };
    const part = this.blank(lengths.length, width);
    for (const [i, start] of startsOf(lengths).entries())
      this.steps.copy(
        id,
        (start + present(lengths[i]) - 1) * width,
        width,
        part.id,
        i * width,
        width,
        1,
        width,
      );
    return part;
  }

  /** How far `actual` lies from `expected`. */
  measure(expected: Activations, actual: Pick<Activations, "id">): Later<Tally> {
    const tally = this.steps.tally(expected.rows);
    this.steps.observe(tally, expected.id, actual.id);
    return this.session.readTally(tally);
  }

  private mix(
    q: Activations,
    k: BufferId,
    v: BufferId,
    ranges: Uint32Array,
    spec: ModelSpec,
    sinks?: BufferId,
    bias?: BufferId,
  ): Activations {
    const [{ heads, kv_heads, head_dim, attention_scale }, valueDim] = [spec, cachedDim(spec, "value")];
    const own = bias === undefined ? undefined : this.batch.keys;
    const id = this.steps.attend(
      q.id,
      k,
      v,
      ranges,
      kv_heads,
      head_dim,
      attention_scale,
      valueDim,
      sinks,
      bias,
      own,
    );
    return { id, rows: q.rows, width: heads * valueDim };
  }

  /** Applies a stored scale for the input of these weights. Engines take the largest of a layer's experts'. */
  private rounded(x: Activations, weights: readonly Matrix[]): BufferId {
    const [first, ...others] =
      this.options.roundsInputs === false ? [] : weights.flatMap((weight) => inputRoundingOf(weight) ?? []);
    if (!first) return x.id;
    const scale = others.reduce((largest, other) => Math.max(largest, other.scale), first.scale);
    return this.steps.roundInput(x.id, x.width, ROUNDED_CODES.indexOf(first.code), scale);
  }

  private blank(rows: number, width: number): Activations {
    return { id: this.steps.buffer(rows * width), rows, width };
  }
}

export function cannotRun(cause: string): ShardsmithError {
  return new ShardsmithError("cannot-run", `The model cannot be run as it is stored: ${cause}.`);
}

/** Shapes were checked against the mapping, so this fails only where a mapping and an adapter disagree. */
function requireWidth(x: Activations, width: number): void {
  if (x.width !== width)
    throw cannotRun(`a step gets ${x.width} values for each token, where ${width} are needed`);
}
