// Shows the adapter an older or neighbouring checkpoint as Megatron-Core's state dict, by doing what their own loaders
// do: strip wrappers, rename, reorder QKV and join halves. All are views. Like the adapter, it uses no mapping.
import { range } from "../../base/collections.js";
import { byteSize } from "../../base/dtype.js";
import { present } from "../../base/errors.js";
import type { Config } from "../../base/values.js";
import type { Layout } from "../../layout/grid.js";
import type { StoredTensor } from "../../layout/storage.js";
import type { ModelSpec } from "../../model/spec.js";
import type { StoredFile } from "./stored.js";

/** Applied one after the other to a pre-Core name. */
const PRE_CORE_NAMES: readonly (readonly [RegExp, string])[] = [
  [/^word_embeddings(_for_head)?\./, "output_layer."],
  [/^language_model\.(encoder|transformer)\./, "decoder."],
  [/^language_model\./, ""],
  [/\.(final|input)_norm\./, ".$1_layernorm."],
  [/\.post_attention_(layer)?norm\./, ".pre_mlp_layernorm."],
  [/\.attention\./, ".self_attention."],
  [/\.(query_key_value|layernorm_qkv)\./, ".linear_qkv."],
  [/\.self_attention\.(dense|proj)\./, ".self_attention.linear_proj."],
  [/\.(mlp\.dense_h_to_4h\.|layernorm_mlp\.fc1_|layernorm_mlp\.(?=layer_norm_))/, ".mlp.linear_fc1."],
  [/\.(mlp\.dense_4h_to_h\.|layernorm_mlp\.fc2_)/, ".mlp.linear_fc2."],
];

/** IntelDynamicMLP's parameters: one expert's by its number in the model, or in torch_dist a stack of all. */
const DYNAMIC_EXPERT = /^(.*\.mlp\.experts\.)(?:local_expert_(\d+)_|experts\.)linear_fc(11|12|1|2)_weight$/;

/** `layout` is that of the files. */
export function asLoaded(
  files: readonly StoredFile[],
  spec: ModelSpec,
  layout: Layout,
  args: Config,
): StoredFile[] {
  const load = (stored: StoredTensor): StoredTensor => {
    const name = stored.name.replace(/^((model|module)\.)+/, "");
    if (!/^(language_model\.|word_embeddings)/.test(name))
      return dynamicExpert({ ...stored, name }, spec.experts / layout.ep, Boolean(args.moe_permuted_weights));
    const version = name.includes(".query_key_value.") ? Number(args.checkpoint_version) : 3;
    return {
      ...(version < 2 ? headByHead(stored, spec.head_dim, version) : stored),
      name: PRE_CORE_NAMES.reduce((text, [from, to]) => text.replace(from, to), name),
    };
  };
  return files.map((file) => ({
    ...file,
    chunks: file.chunks.map((tensors) => joinHalves(tensors.map(load))),
  }));
}

/** Megatron's `fix_query_key_value_ordering`: to [heads, 3, size] from [3, heads, size] (0) or [heads, size, 3] (1). */
function headByHead(tensor: StoredTensor, size: number, version: number): StoredTensor {
  const whole = present(tensor.chunks[0]);
  const [heads, [stride = 1, ...across]] = [present(tensor.shape[0]) / (3 * size), whole.strides];
  const chunks = range(heads).flatMap((head) =>
    range(3).map((part) => {
      const [first, step] = version === 0 ? [(part * heads + head) * size, 1] : [head * size * 3 + part, 3];
      return {
        ...whole,
        origin: whole.origin.with(0, (head * 3 + part) * size),
        shape: whole.shape.with(0, size),
        strides: [stride * step, ...across],
        offset: whole.offset + byteSize(tensor.dtype, first * stride),
      };
    }),
  );
  return { ...tensor, chunks };
}

/** Gives such a parameter SequentialMLP's name and its [out, in] order. Any other tensor stays as it is. */
function dynamicExpert(tensor: StoredTensor, expertsOnRank: number, isPermuted: boolean): StoredTensor {
  const [, owner, expert, fc] = DYNAMIC_EXPERT.exec(tensor.name) ?? [];
  if (!fc) return tensor;
  const module = expert === undefined ? "experts" : `local_experts.${Number(expert) % expertsOnRank}`;
  const half = fc === "11" ? "_w" : fc === "12" ? "_v" : "";
  const turn = (sizes: readonly number[]): readonly number[] =>
    isPermuted ? sizes : [...sizes.slice(0, -2), ...sizes.slice(-2).reverse()];
  return {
    ...tensor,
    name: `${owner}${module}.linear_fc${fc[0]}.weight${half}`,
    shape: turn(tensor.shape),
    chunks: tensor.chunks.map((chunk) => ({
      ...chunk,
      origin: turn(chunk.origin),
      shape: turn(chunk.shape),
      strides: turn(chunk.strides),
    })),
  };
}

/** A gated fc1 may be saved as `_w` and `_v`. A load puts the first above the second. */
function joinHalves(tensors: readonly StoredTensor[]): StoredTensor[] {
  const byName = new Map(tensors.map((tensor) => [tensor.name, tensor]));
  return tensors.map((gate) => {
    const [, name, parameter] = /^(.*\.linear_fc1\.(weight|bias)\d*)_w$/.exec(gate.name) ?? [];
    const up = name && byName.get(`${name}_v`);
    if (!name || !up || up.dtype !== gate.dtype) return gate;
    const axis = gate.shape.length - (parameter === "weight" ? 2 : 1);
    const rows = present(gate.shape[axis]);
    const below = up.chunks.map((chunk) => ({
      ...chunk,
      origin: chunk.origin.with(axis, rows + present(chunk.origin[axis])),
    }));
    return { ...gate, name, shape: gate.shape.with(axis, 2 * rows), chunks: [...gate.chunks, ...below] };
  });
}
