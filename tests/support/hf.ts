// Hugging Face folders, read and written without the product's code.
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { copyOf, editJson, fresh } from "./files.js";

export interface Raw {
  dtype: string;
  shape: number[];
  data: Buffer;
}
export type Tensors = Record<string, Raw>;

export function readSafetensorsFile(path: string): Tensors {
  const bytes = readFileSync(path);
  const start = 8 + Number(bytes.readBigUInt64LE());
  const { __metadata__, ...header } = JSON.parse(bytes.toString("utf8", 8, start));
  const entries = Object.entries<{ dtype: string; shape: number[]; data_offsets: number[] }>(header);
  return Object.fromEntries(
    entries.map(
      ([
        name,
        {
          dtype,
          shape,
          data_offsets: [begin, end],
        },
      ]) => [name, { dtype, shape, data: bytes.subarray(start + begin, start + end) }],
    ),
  );
}

export function writeSafetensorsFile(path: string, tensors: Tensors) {
  let end = 0;
  const header = Object.entries(tensors).map(([name, { dtype, shape, data }]) => {
    end += data.length;
    return [name, { dtype, shape, data_offsets: [end - data.length, end] }];
  });
  const json = Buffer.from(JSON.stringify(Object.fromEntries(header)));
  const size = Buffer.alloc(8);
  size.writeBigUInt64LE(BigInt(json.length));
  writeFileSync(path, Buffer.concat([size, json, ...Object.values(tensors).map(({ data }) => data)]));
}

export function weightsOf(folder: string): Tensors {
  const files = readdirSync(folder).filter((name) => name.endsWith(".safetensors"));
  return Object.assign({}, ...files.map((name) => readSafetensorsFile(join(folder, name))));
}

/** Tensors in a form that compares quickly and bit for bit. */
export function bitsOf(folder: string) {
  const entries = Object.entries(weightsOf(folder));
  return Object.fromEntries(
    entries.map(([name, { dtype, shape, data }]) => [name, `${dtype} ${shape} ${data.toString("base64")}`]),
  );
}

export const floatsOf = (data: Uint8Array) => [...new Float32Array(Uint8Array.from(data).buffer)];
export const rawOf = (shape: number[], values: number[]): Raw => ({
  dtype: "F32",
  shape,
  data: Buffer.from(Float32Array.from(values).buffer),
});

/** Rows `from` to `to` of a matrix or a vector. */
export function rowsOf({ shape, data }: Raw, from: number, to: number) {
  const size = data.length / shape[0];
  return data.subarray(from * size, to * size);
}

/** A copy of a fixture with changes to its config and its tensors. */
export function variantOf(name: string, config: object = {}, edit?: (tensors: Tensors) => void) {
  const folder = copyOf(`hf/${name}`);
  editJson(join(folder, "config.json"), config);
  if (edit) {
    const tensors = weightsOf(folder);
    edit(tensors);
    writeSafetensorsFile(join(folder, "model.safetensors"), tensors);
  }
  return folder;
}

export interface Sizes {
  layers: number;
  hidden: number;
  heads: number;
  kvHeads: number;
  headDim: number;
  width: number;
  vocab: number;
  experts: number;
  tied: boolean;
  biases: boolean;
}

const SIZES: Sizes = {
  layers: 2,
  hidden: 12,
  heads: 4,
  kvHeads: 2,
  headDim: 6,
  width: 20,
  vocab: 101,
  experts: 0,
  tied: false,
  biases: false,
};

/** A Llama, or a Mixtral if it has experts, in which no two elements are equal. */
export function countingModel(changes: Partial<Sizes> = {}) {
  const { layers, hidden, heads, kvHeads, headDim, width, vocab, experts, tied, biases } = {
    ...SIZES,
    ...changes,
  };
  const tensors: Tensors = {};
  let next = 1;
  const add = (name: string, ...shape: number[]) => {
    tensors[name] = rawOf(
      shape,
      Array.from({ length: shape[0] * (shape[1] ?? 1) }, () => next++),
    );
  };
  const linear = (name: string, out: number, input: number) => {
    add(`${name}.weight`, out, input);
    if (biases) add(`${name}.bias`, out);
  };
  const mlp = (prefix: string, [gate, up, down]: string[]) => {
    linear(`${prefix}.${gate}`, width, hidden);
    linear(`${prefix}.${up}`, width, hidden);
    linear(`${prefix}.${down}`, hidden, width);
  };
  add("model.embed_tokens.weight", vocab, hidden);
  add("model.norm.weight", hidden);
  if (!tied) add("lm_head.weight", vocab, hidden);
  for (let l = 0; l < layers; l++) {
    const layer = `model.layers.${l}`;
    add(`${layer}.input_layernorm.weight`, hidden);
    add(`${layer}.post_attention_layernorm.weight`, hidden);
    linear(`${layer}.self_attn.q_proj`, heads * headDim, hidden);
    linear(`${layer}.self_attn.k_proj`, kvHeads * headDim, hidden);
    linear(`${layer}.self_attn.v_proj`, kvHeads * headDim, hidden);
    linear(`${layer}.self_attn.o_proj`, hidden, heads * headDim);
    if (experts === 0) mlp(`${layer}.mlp`, ["gate_proj", "up_proj", "down_proj"]);
    else add(`${layer}.block_sparse_moe.gate.weight`, experts, hidden);
    for (let e = 0; e < experts; e++) mlp(`${layer}.block_sparse_moe.experts.${e}`, ["w1", "w3", "w2"]);
  }
  const config = {
    ...(experts > 0
      ? { model_type: "mixtral", num_local_experts: experts, num_experts_per_tok: 2 }
      : { model_type: "llama", attention_bias: biases, mlp_bias: biases }),
    num_hidden_layers: layers,
    hidden_size: hidden,
    num_attention_heads: heads,
    num_key_value_heads: kvHeads,
    head_dim: headDim,
    intermediate_size: width,
    vocab_size: vocab,
    tie_word_embeddings: tied,
    hidden_act: "silu",
    max_position_embeddings: 64,
    rms_norm_eps: 1e-5,
    rope_theta: 10000,
  };
  const folder = fresh();
  mkdirSync(folder);
  writeFileSync(join(folder, "config.json"), JSON.stringify(config));
  writeSafetensorsFile(join(folder, "model.safetensors"), tensors);
  return { folder, tensors };
}

/** Qwen2-MoE, whose dense layer gets the experts of the first. */
export const allSparse = () =>
  variantOf("qwen2_moe", { mlp_only_layers: [] }, (tensors) => {
    for (const name of Object.keys(tensors)) if (name.includes("layers.1.mlp.")) delete tensors[name];
    for (const [name, raw] of Object.entries(tensors))
      if (name.includes("layers.0.mlp.")) tensors[name.replace("layers.0.", "layers.1.")] = raw;
  });
