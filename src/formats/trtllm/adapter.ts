// Runs a checkpoint as TensorRT-LLM's engine would: each rank multiplies by its own tensors, and the activations are
// gathered, split and summed. It uses no mapping, so that a wrong one shows as wrong logits.
import { cached, range } from "../../base/collections.js";
import { present } from "../../base/errors.js";
import type { Config } from "../../base/values.js";
import { type Matrix, stackRows, transposed } from "../../layout/matrix.js";
import type { StoredTensor } from "../../layout/storage.js";
import type { ModelSpec } from "../../model/spec.js";
import type {
  Adapter,
  FeedForward,
  NormRole,
  ProjectionRole,
  SmallRole,
  TableRole,
} from "../../runtime/adapter.js";
import { cannotRun } from "../../runtime/native-ops.js";
import type { DenseOps, Module, Norm } from "../../runtime/ops.js";
import { type Grid, gridOf, type LayerState, type RankFile } from "./stored.js";

const LAYER_NORMS: Partial<Record<NormRole, string>> = {
  attention_norm: "input_layernorm",
  mlp_norm: "post_layernorm",
  "attention.q_norm": "attention.q_layernorm",
  "attention.k_norm": "attention.k_layernorm",
};

/** With norms after the branches too, `post_layernorm` is the one on the attention's output. */
const SANDWICH_NORMS: typeof LAYER_NORMS = {
  ...LAYER_NORMS,
  attention_post_norm: "post_layernorm",
  mlp_norm: "pre_feedforward_layernorm",
  mlp_post_norm: "post_feedforward_layernorm",
};

const EMBEDDING = "transformer.vocab_embedding";

/** Where the engine departs from the model. Without these, every step can be compared with another checkpoint's. */
export interface Habits {
  readonly qkEpsilon: number | undefined;
  /** With fewer KV heads than ranks, each rank attends with its own copy, and not with the first. */
  readonly repeatsKvHeads: boolean;
  /** Its model class has no `mlp.gate`. That changes no result. */
  readonly fusesMlp: boolean;
}

export class TensorRtLlmAdapter implements Adapter {
  readonly spec: ModelSpec;
  private readonly grid: Grid;
  private readonly tp: number;
  private readonly tables = new Map<TableRole, Matrix>();

  constructor(
    spec: ModelSpec,
    ranks: readonly (readonly StoredTensor[])[],
    private readonly config: Config,
    private readonly habits: Habits,
  ) {
    this.grid = gridOf(ranks, config, spec.layers);
    this.tp = this.grid.first.length;
    this.spec = habits.repeatsKvHeads ? { ...spec, kv_heads: Math.max(spec.kv_heads, this.tp) } : spec;
    this.table("head"); // A checkpoint can be whole without it, and still not load.
  }

  table(role: TableRole): Matrix {
    return cached(this.tables, role, () =>
      role === "head"
        ? stackRows(this.grid.last.map((file) => this.headShare(file)))
        : this.embedding(role === "embedding" ? EMBEDDING : "transformer.position_embedding"),
    );
  }

  norm(role: NormRole, layer: number): Norm {
    if (role === "final_norm") return present(this.grid.last[0]).module("transformer.ln_f");
    const names = this.spec.post_norms ? SANDWICH_NORMS : LAYER_NORMS;
    const module = this.firstRank(layer)(present(names[role]));
    return role.startsWith("attention.") ? { ...module, epsilon: this.habits.qkEpsilon } : module;
  }

  small(role: SmallRole, layer: number): Module {
    return this.firstRank(layer)(role === "shared_gate" ? "mlp.shared_expert_gate" : "mlp.router");
  }

  project<T>(_ops: DenseOps<T>, _x: T, role: ProjectionRole): T {
    throw cannotRun(`TensorRT-LLM has no ${role}`);
  }

  /** A rank's output is its query heads, then its key heads, then its value heads. */
  qkv<T>(ops: DenseOps<T>, x: T, layer: number): { q: T; k: T; v: T } {
    const { heads, kv_heads, head_dim: size } = this.spec;
    const kvWidth = Math.ceil(kv_heads / this.tp) * size;
    const outputs = this.ranks(layer).map((state) =>
      ops.split(ops.linear(x, state("attention.qkv")), [(heads / this.tp) * size, kvWidth, kvWidth]),
    );
    const distinct = outputs.filter((_, rank) => rank % Math.ceil(this.tp / kv_heads) === 0);
    const gather = (parts: readonly T[][], index: number): T =>
      ops.concat(parts.map((part) => present(part[index])));
    return { q: gather(outputs, 0), k: gather(distinct, 1), v: gather(distinct, 2) };
  }

  /** Each rank projects its own heads, and the results are summed. */
  attentionOut<T>(ops: DenseOps<T>, x: T, layer: number): T {
    const shares = ops.split(x, Array(this.tp).fill((this.spec.heads * this.spec.head_dim) / this.tp));
    return allReduce(
      ops,
      this.ranks(layer).map((state, rank) =>
        ops.linear(present(shares[rank]), beforeSum(state("attention.dense"), rank)),
      ),
    );
  }

  feedForward<T>(ops: DenseOps<T>, x: T, layer: number, steps: FeedForward<T>): T {
    if (steps.kind === "experts") return allReduce(ops, this.experts(ops, x, layer, steps));
    const isFused = steps.kind === "shared" || this.habits.fusesMlp;
    return allReduce(ops, isFused ? this.fusedMlp(ops, x, layer, steps) : this.mlp(x, layer, steps));
  }

  /** One `fc` gives both branches, and its second half is the activated one. */
  private fusedMlp<T>(
    ops: DenseOps<T>,
    x: T,
    layer: number,
    { kind, multiply, activate }: FeedForward<T>,
  ): T[] {
    const [name, whole] =
      kind === "shared" ? ["mlp.shared_expert", this.spec.shared_width] : ["mlp", this.spec.mlp_width];
    const width = whole / this.tp;
    return this.ranks(layer).map((state) => {
      const [up, gate] = ops.split(
        multiply(x, () => state(`${name}.fc`)),
        [width, width],
      );
      return multiply(activate(gate, present(up)), () => state(`${name}.proj`));
    });
  }

  /** The activation applies to `fc`, and `gate` multiplies the result. */
  private mlp<T>(x: T, layer: number, { multiply, activate }: FeedForward<T>): T[] {
    return this.ranks(layer).map((state, rank) => {
      const project = (name: string): T => multiply(x, () => state(name));
      const inner = this.spec.gated
        ? activate(project("mlp.fc"), project("mlp.gate"))
        : activate(undefined, project("mlp.fc"));
      return multiply(inner, () => beforeSum(state("mlp.proj"), rank));
    });
  }

  /** Neighbouring ranks hold the same slice of different experts. The second half of `fc` is the activated one. */
  private experts<T>(ops: DenseOps<T>, x: T, layer: number, { multiply, activate }: FeedForward<T>): T[] {
    const { ep } = this.grid;
    const [count, slices] = [this.spec.experts / ep, this.tp / ep];
    const width = this.spec.expert_width / slices;
    return range(slices).map((slice) => {
      const project = (input: T, name: string): T =>
        multiply(input, (expert) =>
          present(this.ranks(layer)[slice * ep + Math.floor(expert / count)])(name, expert % count),
        );
      const [up, gate] = ops.split(project(x, "mlp.fc"), [width, width]);
      return project(activate(gate, present(up)), "mlp.proj");
    });
  }

  private embedding(name: string): Matrix {
    const shares = this.grid.first.map((file) => file.module(name).weight);
    if (!this.config.use_parallel_embedding) return present(shares[0]);
    return this.config.embedding_sharding_dim === 1
      ? transposed(stackRows(shares.map(transposed)))
      : stackRows(shares);
  }

  /** An absent head is the embedding of the same file, if that has the shape of the rank's share. */
  private headShare(file: RankFile): Matrix {
    const own = file.find(`${EMBEDDING}.weight`);
    const fits = own?.rows === Math.ceil(this.spec.vocab / this.tp) && own.cols === this.spec.hidden;
    return fits && !file.find("lm_head.weight") ? own : file.module("lm_head").weight;
  }

  private ranks(layer: number): readonly LayerState[] {
    return present(this.grid.layers[layer]);
  }

  private firstRank(layer: number): LayerState {
    return present(this.ranks(layer)[0]);
  }
}

function allReduce<T>(ops: DenseOps<T>, parts: readonly T[]): T {
  return parts.reduce((total, part) => ops.add(total, part));
}

/** Every rank has the whole bias of a row-parallel layer, which is added once. */
function beforeSum(module: Module, rank: number): Module {
  return rank === 0 ? module : { weight: module.weight };
}
