// The forward pass of every family, in every format, on every device.
import { range } from "../base/collections.js";
import { present } from "../base/errors.js";
import { ropeSpecOf } from "../model/rope.js";
import { layerIs } from "../model/spec.js";
import type { Adapter, FeedForward, NormRole, ProjectionRole } from "./adapter.js";
import type { Ops } from "./ops.js";

/** The points at which a pass can be watched, named after the role or the operation that ends there. */
export type StepName =
  | NormRole
  | ProjectionRole
  | `attention.${"k" | "v" | "softmax" | "out"}`
  | FeedForward<unknown>["kind"]
  | "router";

/** Sees a pass, and may steer it. */
export interface Watcher<T, R> {
  /** Returns the value that the pass goes on with. */
  step(name: StepName, value: T): T;
  /** `route` routes the tokens, by the choices of another routing if it is given one. */
  routing(route: (like?: R) => R): R;
}

export class Forward<T, R> {
  constructor(
    private readonly ops: Ops<T, R>,
    private readonly model: Adapter,
  ) {}

  /** From the tokens to the input of the output head. */
  hiddenStates(watch: (layer: number) => Watcher<T, R> | undefined = () => undefined): T {
    const { layers } = this.model.spec;
    return this.finalNorm(
      range(layers).reduce((x, layer) => this.layer(x, layer, watch(layer)), this.embed()),
    );
  }

  embed(): T {
    const { ops, model } = this;
    const { embedding_scale: scale, positions } = model.spec;
    const rows = ops.lookup(model.table("embedding"), "token");
    const x = scale === 1 ? rows : ops.scale(rows, scale);
    return positions === "learned" ? ops.add(x, ops.lookup(model.table("positions"), "position")) : x;
  }

  /**
   * A layer for multi-token prediction takes and gives states as the output head does. It is run to be checked, never
   * to predict, so it gets each token's own embedding where training would give it a later one's.
   */
  layer(x: T, layer: number, watcher?: Watcher<T, R>): T {
    const pass = new Layer(this.ops, this.model, layer, watcher);
    return layer < this.model.spec.layers ? pass.run(x) : pass.runAhead(x, this.embed());
  }

  finalNorm(x: T): T {
    return this.ops.norm(x, this.model.norm("final_norm", 0), this.model.spec);
  }
}

type Heads<T> = Record<"q" | "k" | "v", T>;

class Layer<T, R> {
  constructor(
    private readonly ops: Ops<T, R>,
    private readonly model: Adapter,
    private readonly layer: number,
    private readonly watcher: Watcher<T, R> = { step: (_name, value) => value, routing: (route) => route() },
  ) {}

  run(x: T): T {
    const { ops, model } = this;
    const addBranch = (input: T, name: "attention" | "mlp", branch: (normed: T) => T): T => {
      const output = branch(this.norm(input, `${name}_norm`));
      return ops.add(input, model.spec.post_norms ? this.norm(output, `${name}_post_norm`) : output);
    };
    const middle = addBranch(x, "attention", (normed) => this.attention(normed));
    return addBranch(middle, "mlp", (normed) =>
      layerIs("sparse", model.spec, this.layer)
        ? this.experts(normed)
        : this.watcher.step("mlp", this.mlp(normed, "mlp")),
    );
  }

  runAhead(x: T, embedded: T): T {
    const both = this.ops.concat([
      this.norm(embedded, "mtp.embedding_norm"),
      this.norm(x, "mtp.hidden_norm"),
    ]);
    return this.norm(this.run(this.project(both, "mtp.projection")), "mtp.final_norm");
  }

  private norm(x: T, role: NormRole, epsilon?: number): T {
    const module = this.model.norm(role, this.layer);
    return this.watcher.step(
      role,
      this.ops.norm(x, { ...module, epsilon: module.epsilon ?? epsilon }, this.model.spec),
    );
  }

  private project(x: T, role: ProjectionRole): T {
    return this.watcher.step(role, this.model.project(this.ops, x, role, this.layer));
  }

  private attention(x: T): T {
    const { ops, model, layer, watcher } = this;
    const { spec } = model;
    const { q, k, v } = spec.latent_attention ? this.latentHeads(x) : this.heads(x);
    const mixed = ops.attend(
      q,
      k,
      v,
      layer,
      spec,
      spec.sinks ? model.small("attention.sinks", layer).weight : undefined,
    );
    return watcher.step(
      "attention.out",
      model.attentionOut(ops, watcher.step("attention.softmax", mixed), layer),
    );
  }

  private heads(x: T): Heads<T> {
    const { ops, model, watcher } = this;
    const { qk_norm, positions, heads, kv_heads, head_dim, rope_dim } = model.spec;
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
    const { qk_norm, latent_norm_epsilon, heads, head_dim, rope_dim, value_dim, q_rank, kv_rank } =
      this.model.spec;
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
    const { spec } = this.model;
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
    const { ops, model, layer, watcher } = this;
    const { spec } = model;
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
      gate === undefined ? ops.activate(up, undefined, model.spec) : ops.activate(gate, up, model.spec);
    return model.feedForward(ops, x, this.layer, { kind, multiply, activate });
  }
}
