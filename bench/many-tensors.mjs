// A Qwen3-MoE with a tensor for each matrix of each expert, in more files than a process may usually hold open.
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { randomValues, writeWeights } from "./model.mjs";

const [EXPERTS, HEADS, KV_HEADS, TENSORS_IN_A_FILE] = [280, 64, 8, 64];

/** 35 MB a tensor, which is a hole in a sparse file. */
export const HUGE = { hidden: 7168, width: 2432, headDim: 128, vocab: 151_936, sparse: true };
/** 4 KB a tensor, of random values. */
export const SMALL = { hidden: 64, width: 32, headDim: 2, vocab: 1024, sparse: false };

function shapes({ hidden, width, headDim, vocab }, layers) {
  const expert = (e) => [
    [`mlp.experts.${e}.gate_proj`, [width, hidden]],
    [`mlp.experts.${e}.up_proj`, [width, hidden]],
    [`mlp.experts.${e}.down_proj`, [hidden, width]],
  ];
  const layer = [
    ["input_layernorm", [hidden]],
    ["self_attn.q_proj", [HEADS * headDim, hidden]],
    ["self_attn.k_proj", [KV_HEADS * headDim, hidden]],
    ["self_attn.v_proj", [KV_HEADS * headDim, hidden]],
    ["self_attn.q_norm", [headDim]],
    ["self_attn.k_norm", [headDim]],
    ["self_attn.o_proj", [hidden, HEADS * headDim]],
    ["post_attention_layernorm", [hidden]],
    ["mlp.gate", [EXPERTS, hidden]],
    ...Array.from({ length: EXPERTS }, (_, e) => expert(e)).flat(),
  ];
  const ofLayer = (l) => layer.map(([name, shape]) => [`model.layers.${l}.${name}.weight`, shape]);
  return [
    ["model.embed_tokens.weight", [vocab, hidden]],
    ...Array.from({ length: layers }, (_, l) => ofLayer(l)).flat(),
    ["model.norm.weight", [hidden]],
    ["lm_head.weight", [vocab, hidden]],
  ];
}

/** A layer has 849 tensors. Returns their number and their bytes. */
export function writeManyTensors(folder, size, layers) {
  const config = {
    model_type: "qwen3_moe",
    num_hidden_layers: layers,
    hidden_size: size.hidden,
    intermediate_size: 8 * size.width,
    moe_intermediate_size: size.width,
    num_experts: EXPERTS,
    num_experts_per_tok: 8,
    norm_topk_prob: true,
    num_attention_heads: HEADS,
    num_key_value_heads: KV_HEADS,
    head_dim: size.headDim,
    vocab_size: size.vocab,
    max_position_embeddings: 2048,
    hidden_act: "silu",
    rms_norm_eps: 1e-6,
    rope_theta: 1e6,
    tie_word_embeddings: false,
  };
  mkdirSync(folder, { recursive: true });
  writeFileSync(join(folder, "config.json"), JSON.stringify(config));

  const [all, values] = [shapes(size, layers), size.sparse ? undefined : randomValues(size.hidden)];
  const fileOf = {};
  let bytes = 0;
  for (let first = 0; first < all.length; first += TENSORS_IN_A_FILE) {
    const [file, own] = [`model-${first}.safetensors`, all.slice(first, first + TENSORS_IN_A_FILE)];
    bytes += writeWeights(join(folder, file), own, values);
    for (const [name] of own) fileOf[name] = file;
  }
  const index = { metadata: { total_size: bytes }, weight_map: fileOf };
  writeFileSync(join(folder, "model.safetensors.index.json"), JSON.stringify(index));
  return { tensors: all.length, bytes };
}
