// The forward pass of every family, in every format, on every device.
import { range } from "../base/collections.js";
import { present } from "../base/errors.js";
import { hasPositionTable, paddingToken } from "../model/positions.js";
import { roleIn } from "../model/roles.js";
import { ropeSpecOf } from "../model/rope.js";
import { layerIs, type ModelSpec } from "../model/spec.js";
import { firstLayerOf, layerSpec, layersOf, type Stack, stackOf, stackSpec } from "../model/stacks.js";
import type { Adapter, FeedForward, NormRole, ProjectionRole } from "./adapter.js";
import type { Ops } from "./ops.js";

/** The points at which a pass can be watched, named after the role or the operation that ends there. */
export type StepName =
  | NormRole
  | ProjectionRole
  | `attention.${"k" | "v" | "softmax" | "out"}`
  | "cross.softmax"
  | FeedForward<unknown>["kind"]
  | "router";

/** Sees a pass, and may steer it. */
export interface Watcher<T, R> {
  /** Returns the value that the pass goes on with. */
  step(name: StepName, value: T): T;
  /** `route` routes the tokens, by the choices of another routing if it is given one. */
  routing(route: (like?: R) => R): R;
}

export type Watch<T, R> = (layer: number) => Watcher<T, R> | undefined;

/** One stack of a model. `ops` are of that stack's tokens. */
export class Forward<T, R> {
  private readonly spec: ModelSpec;

  /** `encoded` is the encoder's output, which a decoder needs until a cache has its keys and values. */
  constructor(
    private readonly ops: Ops<T, R>,
    private readonly model: Adapter,
    private readonly stack: Stack = "decoder",
    private readonly encoded: T | undefined = undefined,
  ) {
    this.spec = stackSpec(model.spec, stack);
  }

  /** From the tokens to the encoder's output, or to the input of the output head. */
  hiddenStates(watch: Watch<T, R> = () => undefined): T {
    const layers = layersOf(this.spec, this.stack);
    return this.finish(layers.reduce((x, layer) => this.layer(x, layer, watch(layer)), this.embed()));
  }

  embed(): T {
    const { ops, model, spec, stack } = this;
    const rows = this.scaled(
      ops.lookup(model.table(roleIn(stack, "embedding")), "token"),
      spec.embedding_scale,
    );
    const x = hasPositionTable(spec)
      ? ops.add(rows, ops.lookup(model.table(roleIn(stack, "positions")), "position", paddingToken(spec)))
      : rows;
    return this.normed(x, "embedding_norm");
  }

  /**
   * A layer for multi-token prediction takes and gives states as the output head does. It is run to be checked, never
   * to predict, so it gets each token's own embedding where training would give it a later one's.
   */
  layer(x: T, layer: number, watcher?: Watcher<T, R>): T {
    const pass = new Layer(this.ops, this.model, layer, this.encoded, watcher);
    return layer < this.model.spec.layers ? pass.run(x) : pass.runAhead(x, this.embed());
  }

  /** What follows the last layer. */
  finish(x: T): T {
    return this.scaled(this.normed(x, "final_norm"), this.stack === "decoder" ? this.spec.head_scale : 1);
  }

  private normed(x: T, name: "embedding_norm" | "final_norm"): T {
    return this.spec[name] ? this.ops.norm(x, this.model.norm(roleIn(this.stack, name), 0), this.spec) : x;
  }

  private scaled(x: T, factor: number): T {
    return factor === 1 ? x : this.ops.scale(x, factor);
  }
}

type Heads<T> = Record<"q" | "k" | "v", T>;

class Layer<T, R> {
  private readonly spec: ModelSpec;

  constructor(
    private readonly ops: Ops<T, R>,
    private readonly model: Adapter,
    private readonly layer: number,
    private readonly encoded: T | undefined,
    private readonly watcher: Watcher<T, R> = { step: (_name, value) => value, routing: (route) => route() },
  ) {
    this.spec = layerSpec(model.spec, layer);
  }

  run(x: T): T {
    const { spec, layer } = this;
    const attended = this.withBranch(x, "attention", (input) => this.attention(input));
    const crosses = spec.encoder_layers > 0 && stackOf(spec, layer) === "decoder";
    const middle = crosses ? this.withBranch(attended, "cross", (input) => this.cross(input)) : attended;
    return this.withBranch(middle, "mlp", (input) =>
      layerIs("sparse", spec, layer) ? this.experts(input) : this.watcher.step("mlp", this.mlp(input, "mlp")),
    );
  }

  runAhead(x: T, embedded: T): T {
    const both = this.ops.concat([
      this.norm(embedded, "mtp.embedding_norm"),
      this.norm(x, "mtp.hidden_norm"),
    ]);
    return this.norm(this.run(this.project(both, "mtp.projection")), "mtp.final_norm");
  }

  private withBranch(x: T, name: "attention" | "cross" | "mlp", branch: (input: T) => T): T {
    const { norm_after, post_norms } = this.spec;
    const output = branch(norm_after ? x : this.norm(x, `${name}_norm`));
    const sum = this.ops.add(
      x,
      post_norms && name !== "cross" ? this.norm(output, `${name}_post_norm`) : output,
    );
    return norm_after ? this.norm(sum, `${name}_norm`) : sum;
  }

  private norm(x: T, role: NormRole, epsilon?: number): T {
    const module = this.model.norm(role, this.layer);
    return this.watcher.step(
      role,
      this.ops.norm(x, { ...module, epsilon: module.epsilon ?? epsilon }, this.spec),
    );
  }

  private project(x: T, role: ProjectionRole): T {
    return this.watcher.step(role, this.model.project(this.ops, x, role, this.layer));
  }

  private attention(x: T): T {
    const { ops, model, layer, watcher, spec } = this;
    const { q, k, v } = spec.latent_attention ? this.latentHeads(x) : this.heads(x);
    const first = firstLayerOf(spec, stackOf(spec, layer));
    const mixed = ops.attend(q, k, v, layer, spec, {
      sinks: spec.sinks ? model.small("attention.sinks", layer).weight : undefined,
      relative:
        spec.positions === "relative" ? model.small("attention.relative_bias", first).weight : undefined,
    });
    return watcher.step(
      "attention.out",
      model.attentionOut(ops, watcher.step("attention.softmax", mixed), layer),
    );
  }

  private cross(x: T): T {
    const mixed = this.ops.attendSource(this.project(x, "cross.q"), this.layer, this.spec, (part) =>
      this.project(present(this.encoded), `cross.${part}`),
    );
    return this.project(this.watcher.step("cross.softmax", mixed), "cross.out");
  }

  private heads(x: T): Heads<T> {
    const { ops, model, watcher } = this;
    const { qk_norm, positions, heads, kv_heads, head_dim, rope_dim } = this.spec;
    const projected = model.qkv(ops, x, this.layer);
    const prepare = (part: "q" | "k", count: number): T => {
      const raw = watcher.step(`attention.${part}`, projected[part]);
      const normed = qk_norm ? this.norm(raw, `attention.${part}_norm`) : raw;
      if (positions !== "rope") return normed;
      if (rope_dim === head_dim) return this.rotate(normed, count);
      const [turning, still] = this.pair(normed, rope_dim, head_dim - rope_dim, count);
      return ops.concat([this.rotate(turning, count), still], count);
    };
    return { q: prepare("q", heads), k: prepare("k", kv_heads), v: watcher.step("attention.v", projected.v) };
  }

  /** Only the end of each head is turned, and for keys all heads share that part. */
  private latentHeads(x: T): Heads<T> {
    const { ops } = this;
    const { qk_norm, latent_norm_epsilon, heads, head_dim, rope_dim, value_dim, q_rank, kv_rank } = this.spec;
    const expand = (latent: T, part: "q" | "kv"): T =>
      this.project(
        qk_norm ? this.norm(latent, `attention.${part}_norm`, latent_norm_epsilon) : latent,
        `attention.${part}_up`,
      );
    const queries =
      q_rank > 0 ? expand(this.project(x, "attention.q_down"), "q") : this.project(x, "attention.q");
    const [stillQ, turningQ] = this.pair(queries, head_dim - rope_dim, rope_dim, heads);
    const [latent, turningK] = this.pair(this.project(x, "attention.kv_down"), kv_rank, rope_dim, 1);
    const [stillK, v] = this.pair(expand(latent, "kv"), head_dim - rope_dim, value_dim, heads);
    return {
      q: ops.concat([stillQ, this.rotate(turningQ, heads)], heads),
      k: ops.concat([stillK, ops.repeat(this.rotate(turningK, 1), heads)], heads),
      v,
    };
  }

  /** Interleaved pairs are sorted into halves and left so, since queries and keys need only agree. */
  private rotate(x: T, heads: number): T {
    const { spec } = this;
    const halves = spec.rope_interleaved
      ? this.ops.concat(this.pair(x, 1, 1, (heads * spec.rope_dim) / 2), heads)
      : x;
    return this.ops.rotate(halves, ropeSpecOf(spec, this.layer));
  }

  private pair(x: T, left: number, right: number, groups: number): [T, T] {
    const [first, second] = this.ops.split(x, [left, right], groups);
    return [present(first), present(second)];
  }

  private mlp(x: T, kind: "mlp" | "shared"): T {
    return this.feedForward(x, kind, (rows, moduleOf) => this.ops.linear(rows, moduleOf(0)));
  }

  private experts(x: T): T {
    const { ops, model, layer, watcher, spec } = this;
    const logits = watcher.step("router", ops.linear(x, model.small("router", layer)));
    const bias = spec.choice_bias ? model.small("choice_bias", layer).weight : undefined;
    const routing = watcher.routing((like) => ops.route(logits, spec, bias, like));
    const outputs = this.feedForward(ops.dispatch(x, routing), "experts", (rows, moduleOf) =>
      ops.groupedLinear(rows, routing, range(spec.experts).map(moduleOf)),
    );
    const routed = watcher.step("experts", ops.combine(outputs, routing));
    if (spec.shared_width === 0) return routed;
    const shared = this.mlp(x, "shared");
    const gated = spec.shared_gate
      ? ops.gate(shared, ops.linear(x, model.small("shared_gate", layer)))
      : shared;
    return ops.add(routed, watcher.step("shared", gated));
  }

  private feedForward(x: T, kind: FeedForward<T>["kind"], multiply: FeedForward<T>["multiply"]): T {
    const { ops, model } = this;
    const activate = (gate: T | undefined, up: T): T =>
      gate === undefined ? ops.activate(up, undefined, this.spec) : ops.activate(gate, up, this.spec);
    return model.feedForward(ops, x, this.layer, { kind, multiply, activate });
  }
}
