// Runs a checkpoint as Megatron's GPTModel does: each rank multiplies by its own tensors, and the activations are
// gathered, split and summed. It uses no mapping, so that a wrong one shows as wrong logits.
import { cached, range } from "../../base/collections.js";
import { present } from "../../base/errors.js";
import type { Layout } from "../../layout/grid.js";
import { type Matrix, stackRows, transposed } from "../../layout/matrix.js";
import type { Parameter } from "../../model/roles.js";
import { cachedDim, type ModelSpec } from "../../model/spec.js";
import type {
  Adapter,
  FeedForward,
  NormRole,
  ProjectionRole,
  SmallRole,
  TableRole,
} from "../../runtime/adapter.js";
import { cannotRun } from "../../runtime/native-ops.js";
import type { DenseOps, Module } from "../../runtime/ops.js";
import {
  type Group,
  type LayerState,
  type Pipeline,
  pipelineOf,
  type StateDict,
  type StoredFile,
} from "./stored.js";

/** The prefixes of each norm's parameters: folded into the next linear layer, or on its own. */
const LAYER_NORMS: Partial<Record<NormRole, readonly string[]>> = {
  attention_norm: ["self_attention.linear_qkv.layer_norm_", "input_layernorm."],
  mlp_norm: ["mlp.linear_fc1.layer_norm_", "pre_mlp_layernorm."],
  "attention.q_norm": ["self_attention.linear_q_up_proj.layer_norm_", "self_attention.q_layernorm."],
  "attention.k_norm": ["self_attention.k_layernorm."],
  "attention.kv_norm": ["self_attention.linear_kv_up_proj.layer_norm_", "self_attention.kv_layernorm."],
  attention_post_norm: ["self_attention.linear_proj.post_layernorm."],
  mlp_post_norm: ["mlp.linear_fc2.post_layernorm."],
  "mtp.embedding_norm": ["enorm."],
  "mtp.hidden_norm": ["hnorm."],
  "mtp.final_norm": ["final_layernorm."],
};

const PROJECTIONS: Partial<Record<ProjectionRole, string>> = {
  "attention.q": "self_attention.linear_q_proj",
  "attention.q_down": "self_attention.linear_q_down_proj",
  "attention.q_up": "self_attention.linear_q_up_proj",
  "attention.kv_down": "self_attention.linear_kv_down_proj",
  "attention.kv_up": "self_attention.linear_kv_up_proj",
  "mtp.projection": "eh_proj",
};

const axesOf = (parameter: Parameter): number => (parameter === "weight" ? 2 : 1);

export class MegatronAdapter implements Adapter {
  private readonly pipeline: Pipeline;
  private readonly modules = new Map<string, Module>();

  /** `layout` is that of the files, so a torch_dist checkpoint is unsharded. */
  constructor(
    readonly spec: ModelSpec,
    files: readonly StoredFile[],
    private readonly layout: Layout,
  ) {
    this.pipeline = pipelineOf(files, spec.experts > 0 ? layout : { ...layout, ep: 1, etp: 1 }, spec);
  }

  /** Each TP rank has the next stretch of the vocabulary. */
  table(role: TableRole): Matrix {
    const { first, last } = this.pipeline;
    // The last stage of a pipeline has its own copy of a tied embedding.
    const sharesEmbedding = this.spec.tied && this.layout.pp === 1;
    const [dicts, name]: [readonly StateDict[], string] =
      role === "positions"
        ? [first.slice(0, 1), "embedding.position_embeddings"]
        : role === "embedding" || sharesEmbedding
          ? [first, "embedding.word_embeddings"]
          : [last, "output_layer"];
    return this.module(name, (parameter) => {
      const shares = dicts.flatMap((dict) => dict.stack(`${name}.${parameter}`, 2) ?? []);
      return shares.length === dicts.length ? stackRows(shares) : undefined;
    }).weight;
  }

  norm(role: NormRole, layer: number): Module {
    if (role === "final_norm") {
      return this.module(
        role,
        (parameter) => this.pipeline.last[0]?.stack(`decoder.final_layernorm.${parameter}`, 1)?.[0],
      );
    }
    const state = present(this.ranks(layer).dense[0]);
    return this.module(`${role} of layer ${layer}`, (parameter) =>
      LAYER_NORMS[role]?.map((prefix) => state.find(prefix + parameter, 1)).find(Boolean),
    );
  }

  /** Each TP rank has the sinks of its own heads. The others are whole on every rank. */
  small(role: SmallRole, layer: number): Module {
    if (role === "router") return this.denseLinear("mlp.router", layer, 0);
    if (role === "attention.relative_bias") throw cannotRun(`Megatron has no ${role}`);
    const { dense } = this.ranks(layer);
    const [states, name, axes] = (
      {
        choice_bias: [dense.slice(0, 1), "mlp.router.expert_bias", 1],
        shared_gate: [dense.slice(0, 1), "mlp.shared_experts.gate_weight", 2],
        "attention.sinks": [dense, "self_attention.core_attention.softmax_offset", 1],
      } as const
    )[role];
    return this.module(`${name} of layer ${layer}`, (parameter) => {
      const shares = parameter === "weight" ? states.flatMap((state) => state.find(name, axes) ?? []) : [];
      return shares.length === states.length ? stackRows(shares) : undefined;
    });
  }

  /** The ranks' outputs are gathered, unless a down projection gives the whole latent on each. */
  project<T>(ops: DenseOps<T>, x: T, role: ProjectionRole, layer: number): T {
    const { q_rank, kv_rank, rope_dim } = this.spec;
    const onRank = (tp: number): Module => this.denseLinear(present(PROJECTIONS[role]), layer, tp);
    const latent =
      role === "attention.q_down" ? q_rank : role === "attention.kv_down" ? kv_rank + rope_dim : undefined;
    return ops.concat(
      range(onRank(0).weight.rows === latent ? 1 : this.layout.tp).map((tp) => ops.linear(x, onRank(tp))),
    );
  }

  /** The ranks' outputs, end to end, go group by group: the group's query heads, its key head and its value head. */
  qkv<T>(ops: DenseOps<T>, x: T, layer: number): { q: T; k: T; v: T } {
    const { heads, kv_heads: groups, head_dim: size } = this.spec;
    const outputs = range(this.layout.tp).map((tp) =>
      ops.linear(x, this.denseLinear("self_attention.linear_qkv", layer, tp)),
    );
    const [q, k, v] = ops.split(ops.concat(outputs), [(heads / groups) * size, size, size], groups);
    return { q: present(q), k: present(k), v: present(v) };
  }

  /** Each rank projects its own heads, and the results are summed. */
  attentionOut<T>(ops: DenseOps<T>, x: T, layer: number): T {
    const share = (this.spec.heads * cachedDim(this.spec, "value")) / this.layout.tp;
    return ops
      .split(x, Array(this.layout.tp).fill(share))
      .map((heads, tp) =>
        ops.linear(heads, beforeSum(this.denseLinear("self_attention.linear_proj", layer, tp), tp)),
      )
      .reduce((total, part) => ops.add(total, part));
  }

  /** On each rank the first half of fc1's output is the gate. The ranks' outputs of fc2 are summed. */
  feedForward<T>(ops: DenseOps<T>, x: T, layer: number, { kind, multiply, activate }: FeedForward<T>): T {
    const ranks = kind === "experts" ? this.layout.etp : this.layout.tp;
    const width = {
      mlp: this.spec.mlp_width,
      shared: this.spec.shared_width,
      experts: this.spec.expert_width,
    }[kind];
    const onRank = (rank: number): T => {
      const fc = (number: 1 | 2, expert: number): Module =>
        kind === "experts"
          ? this.expertLinear(number, layer, expert, rank)
          : this.denseLinear(
              `${kind === "shared" ? "mlp.shared_experts" : "mlp"}.linear_fc${number}`,
              layer,
              rank,
            );
      const inner = multiply(x, (expert) => fc(1, expert));
      const [gate, up] = this.spec.gated
        ? ops.split(inner, [width / ranks, width / ranks])
        : [undefined, inner];
      return multiply(activate(gate, present(up)), (expert) => beforeSum(fc(2, expert), rank));
    };
    return range(ranks - 1, 1).reduce((total, rank) => ops.add(total, onRank(rank)), onRank(0));
  }

  private ranks(layer: number): Group<LayerState> {
    return present(this.pipeline.layers[layer]);
  }

  private denseLinear(name: string, layer: number, tp: number): Module {
    const state = present(this.ranks(layer).dense[tp]);
    return this.module(`${name} of layer ${layer} on TP rank ${tp}`, (parameter) =>
      wholeOrHalves(state, name, parameter),
    );
  }

  /** Each EP rank has the next stretch of the experts, and numbers them from 0. */
  private expertLinear(number: 1 | 2, layer: number, expert: number, etp: number): Module {
    const { experts, expert_width, gated, hidden } = this.spec;
    return this.module(
      `fc${number} of expert ${expert} in layer ${layer} on ETP rank ${etp}`,
      (parameter) => {
        const count = experts / this.layout.ep;
        const state = present(this.ranks(layer).experts[Math.floor(expert / count)]?.[etp]);
        const [local, axes, fc] = [expert % count, axesOf(parameter), `linear_fc${number}`];
        const width = expert_width / this.layout.etp;
        const [out, input] = number === 1 ? [gated ? 2 * width : width, hidden] : [hidden, width];
        // The old GroupedMLP views its two parameters as [experts, in, out].
        const old =
          parameter === "weight" && state.find(`mlp.experts.weight${number}`, 2, local, [count, input, out]);
        if (old) return transposed(old);
        return (
          state.find(`mlp.experts.experts.${fc}.${parameter}`, axes, local) ??
          state.find(`mlp.experts.${fc}.${parameter}${local}`, axes) ??
          state.find(`mlp.experts.${fc}.${parameter}`, axes, local, [count, out, input].slice(0, axes + 1)) ??
          state.find(`mlp.experts.local_experts.${local}.${fc}.${parameter}`, axes) ??
          wholeOrHalves(state, `mlp.experts.experts.${local}.${fc}`, parameter)
        );
      },
    );
  }

  private module(label: string, find: (parameter: Parameter) => Matrix | undefined): Module {
    return cached(this.modules, label, () => {
      const weight = find("weight");
      if (!weight) throw cannotRun(`Megatron would find no weight for ${label}`);
      return { weight, bias: find("bias") };
    });
  }
}

/** torch_dist may keep the halves of a gated layer under keys of their own, which a load joins again. */
function wholeOrHalves(state: LayerState, name: string, parameter: Parameter): Matrix | undefined {
  const [whole, w, v] = ["", "_w", "_v"].map((suffix) =>
    state.find(`${name}.${parameter}${suffix}`, axesOf(parameter)),
  );
  return whole ?? (w && v && stackRows([w, v]));
}

/** Every rank has the whole bias of a row-parallel layer, which is added once. */
function beforeSum(module: Module, rank: number): Module {
  return rank === 0 ? module : { weight: module.weight };
}
