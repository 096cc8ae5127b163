// The forward pass of every family, in every format, on every device.
import { range } from "../base/collections.js";
import type { Adapter, NormRole } from "./adapter.js";
import type { Ops } from "./ops.js";

/** The points at which a pass can be watched, named after the role or the operation that ends there. */
export type StepName =
  NormRole | `attention.${"q" | "k" | "v" | "softmax" | "out"}` | "router" | "mlp" | "experts";

/** Sees a pass, and may steer it. */
export interface Watcher<T, R> {
  /** Returns the value that the pass goes on with. */
  step(name: StepName, value: T): T;
  /** `route` routes the tokens, by the choices of another routing if it is given one. */
  routing(route: (like?: R) => R): R;
}

export class Forward<T, R> {
  private readonly unwatched: Watcher<T, R> = { step: (_name, value) => value, routing: (route) => route() };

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
    const x = ops.lookup(model.table("embedding"), "token");
    return model.spec.positions === "learned"
      ? ops.add(x, ops.lookup(model.table("positions"), "position"))
      : x;
  }

  layer(x: T, layer: number, watcher: Watcher<T, R> = this.unwatched): T {
    const middle = this.ops.add(x, this.attention(x, layer, watcher));
    return this.ops.add(middle, this.feedForward(middle, layer, watcher));
  }

  finalNorm(x: T): T {
    return this.norm(x, "final_norm", 0, this.unwatched);
  }

  private norm(x: T, role: NormRole, layer: number, watcher: Watcher<T, R>): T {
    return watcher.step(role, this.ops.norm(x, this.model.norm(role, layer), this.model.spec));
  }

  private attention(x: T, layer: number, watcher: Watcher<T, R>): T {
    const { ops, model } = this;
    const { spec } = model;
    const projected = model.qkv(ops, this.norm(x, "attention_norm", layer, watcher), layer);
    const prepare = (part: "q" | "k"): T => {
      const raw = watcher.step(`attention.${part}`, projected[part]);
      const normed = spec.qk_norm ? this.norm(raw, `attention.${part}_norm`, layer, watcher) : raw;
      return spec.positions === "rope" ? ops.rotate(normed, spec) : normed;
    };
    const mixed = ops.attend(
      prepare("q"),
      prepare("k"),
      watcher.step("attention.v", projected.v),
      layer,
      spec,
    );
    return watcher.step(
      "attention.out",
      model.attentionOut(ops, watcher.step("attention.softmax", mixed), layer),
    );
  }

  private feedForward(input: T, layer: number, watcher: Watcher<T, R>): T {
    const { ops, model } = this;
    const { spec } = model;
    const x = this.norm(input, "mlp_norm", layer, watcher);
    const activate = (gate: T | undefined, up: T): T =>
      gate === undefined ? ops.activate(up, undefined, spec) : ops.activate(gate, up, spec);
    if (!spec.sparse[layer]) {
      const output = model.feedForward(ops, x, layer, {
        kind: "mlp",
        multiply: (rows, moduleOf) => ops.linear(rows, moduleOf(0)),
        activate,
      });
      return watcher.step("mlp", output);
    }
    const logits = watcher.step("router", ops.linear(x, model.router(layer)));
    const routing = watcher.routing((like) => ops.route(logits, spec, like));
    const outputs = model.feedForward(ops, ops.dispatch(x, routing), layer, {
      kind: "experts",
      multiply: (rows, moduleOf) => ops.groupedLinear(rows, routing, range(spec.experts).map(moduleOf)),
      activate,
    });
    return watcher.step("experts", ops.combine(outputs, routing));
  }
}
