// Runs a model as CTranslate2's layers would: by their scopes, with fused products that are split afterwards.
// It repeats mappings/formats/ctranslate2.yaml on purpose, so that a mistake there shows as wrong logits.
import { cached } from "../../base/collections.js";
import { isFloatType } from "../../base/dtype.js";
import { present } from "../../base/errors.js";
import { type Matrix, planesOf } from "../../layout/matrix.js";
import type { StoredTensor } from "../../layout/storage.js";
import type { ModelSpec } from "../../model/spec.js";
import { layerSpec, numberInStack, stackOf } from "../../model/stacks.js";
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

const TABLES: Readonly<Record<TableRole, string>> = {
  embedding: "decoder/embeddings/weight",
  positions: "decoder/position_encodings/encodings",
  "encoder.embedding": "encoder/embeddings_0/weight",
  "encoder.positions": "encoder/position_encodings/encodings",
  head: "decoder/projection/weight",
};
const STACK_NORMS: Partial<Record<NormRole, string>> = {
  embedding_norm: "decoder/layernorm_embedding",
  final_norm: "decoder/layer_norm",
  "encoder.embedding_norm": "encoder/layernorm_embedding",
  "encoder.final_norm": "encoder/layer_norm",
};
const LAYER_NORMS: typeof STACK_NORMS = {
  attention_norm: "self_attention/layer_norm",
  "attention.q_norm": "self_attention/q_norm",
  "attention.k_norm": "self_attention/k_norm",
  cross_norm: "attention/layer_norm",
  mlp_norm: "ffn/layer_norm",
};
/** With norms after the branches too, all four belong to the layer and not to its blocks. */
const SANDWICH_NORMS: typeof STACK_NORMS = {
  ...LAYER_NORMS,
  attention_norm: "input_layer_norm",
  attention_post_norm: "post_attention_layer_norm",
  mlp_norm: "pre_feedforward_layer_norm",
  mlp_post_norm: "post_feedforward_layer_norm",
};

export class CTranslate2Adapter implements Adapter {
  readonly headBias: Matrix | undefined;
  private readonly tensors: ReadonlyMap<string, StoredTensor>;
  private readonly matrices = new Map<string, Matrix | undefined>();

  constructor(
    readonly spec: ModelSpec,
    tensors: readonly StoredTensor[],
  ) {
    this.tensors = new Map(tensors.map((tensor) => [tensor.name, tensor]));
    this.headBias = this.find("decoder/projection/bias");
  }

  table(role: TableRole): Matrix {
    return this.get(TABLES[role]);
  }

  norm(role: NormRole, layer: number): Norm {
    const scope =
      STACK_NORMS[role] ??
      this.inLayer(layer, present((this.spec.post_norms ? SANDWICH_NORMS : LAYER_NORMS)[role]));
    return { weight: this.get(`${scope}/gamma`), bias: this.find(`${scope}/beta`) };
  }

  small(role: SmallRole, layer: number): Module {
    if (role !== "attention.relative_bias") throw cannotRun(`CTranslate2 has no ${role}`);
    return { weight: this.get(this.inLayer(layer, "self_attention/relative_attention_bias")) };
  }

  /** One product gives the keys and then the values of the encoder's output. */
  project<T>(ops: DenseOps<T>, x: T, role: ProjectionRole, layer: number): T {
    const apply = (index: number): T => ops.linear(x, this.dense(layer, `attention/linear_${index}`));
    if (role === "cross.q" || role === "cross.out") return apply(role === "cross.q" ? 0 : 2);
    if (role !== "cross.k" && role !== "cross.v") throw cannotRun(`CTranslate2 has no ${role}`);
    const width = this.spec.kv_heads * this.spec.head_dim;
    return present(ops.split(apply(1), [width, width])[role === "cross.k" ? 0 : 1]);
  }

  qkv<T>(ops: DenseOps<T>, x: T, layer: number): { q: T; k: T; v: T } {
    const { heads, kv_heads, head_dim } = layerSpec(this.spec, layer);
    const widths = [heads, kv_heads, kv_heads].map((count) => count * head_dim);
    const [q, k, v] = ops.split(ops.linear(x, this.dense(layer, "self_attention/linear_0")), widths);
    return { q: present(q), k: present(k), v: present(v) };
  }

  attentionOut<T>(ops: DenseOps<T>, x: T, layer: number): T {
    return ops.linear(x, this.dense(layer, "self_attention/linear_1"));
  }

  feedForward<T>(_ops: DenseOps<T>, x: T, layer: number, { multiply, activate }: FeedForward<T>): T {
    const apply = (input: T, name: string): T => multiply(input, () => this.dense(layer, `ffn/${name}`));
    const first = apply(x, "linear_0");
    return apply(
      this.spec.gated ? activate(first, apply(x, "linear_0_noact")) : activate(undefined, first),
      "linear_1",
    );
  }

  private inLayer(layer: number, name: string): string {
    return `${stackOf(this.spec, layer)}/layer_${numberInStack(this.spec, layer)}/${name}`;
  }

  private dense(layer: number, name: string): Module {
    const scope = this.inLayer(layer, name);
    return { weight: this.get(`${scope}/weight`), bias: this.find(`${scope}/bias`) };
  }

  private get(name: string): Matrix {
    const matrix = this.find(name);
    if (!matrix) throw cannotRun(`CTranslate2 would find no ${name}`);
    return matrix;
  }

  private find(name: string): Matrix | undefined {
    return cached(this.matrices, name, () => {
      const stored = this.tensors.get(name);
      return stored && isFloatType(stored.dtype) ? planesOf(stored, stored.dtype, 0)[0] : undefined;
    });
  }
}
