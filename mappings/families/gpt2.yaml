extends: transformers
model_type: gpt2
architecture: GPT2LMHeadModel
title: GPT-2
spec: { norm: layer, positions: learned, qkv_bias: true, out_bias: true, mlp_bias: true }

config:
  keys:
    n_layer: layers
    n_embd: hidden
    n_head: heads
    n_positions: context
    layer_norm_epsilon: norm_epsilon
    activation_function:
      field: activation
      values:
        { gelu_new: gelu_tanh, gelu_pytorch_tanh: gelu_tanh, gelu_fast: gelu_tanh, gelu: gelu, silu: silu }
  aliases:
    n_layer: [num_hidden_layers]
    n_embd: [hidden_size]
    n_head: [num_attention_heads]
    n_positions: [max_position_embeddings]
  read:
    kv_heads: n_head
    head_dim: n_embd / n_head
    mlp_width: n_inner ?? 4 * n_embd
  write:
    n_inner: mlp_width
  defaults:
    {
      n_positions: 1024,
      layer_norm_epsilon: 1.0e-5,
      activation_function: gelu_new,
      tie_word_embeddings: true,
    }
  unset: [scale_attn_by_inverse_layer_idx]
  require: { scale_attn_weights: it }
  inert: [n_ctx, n_special, predict_special_tokens, reorder_and_upcast_attn, summary_*]

# Conv1D keeps its weight as [in, out].
prefix: transformer.
tensors:
  transformer.wte: embedding
  transformer.wpe: positions
  transformer.h.{l}.ln_1: attention_norm
  transformer.h.{l}.attn.c_attn: { parts: [attention.q, attention.k, attention.v], transpose: true }
  transformer.h.{l}.attn.c_proj: { parts: [attention.out], transpose: true }
  transformer.h.{l}.ln_2: mlp_norm
  transformer.h.{l}.mlp.c_fc: { parts: [mlp.up], transpose: true }
  transformer.h.{l}.mlp.c_proj: { parts: [mlp.down], transpose: true }
  transformer.ln_f: final_norm

leave_out:
  "*.attn.bias": cached buffer
  "*.attn.masked_bias": cached buffer
