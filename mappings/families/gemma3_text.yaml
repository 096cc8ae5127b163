extends: llama
model_type: gemma3_text
architecture: Gemma3ForCausalLM
title: Gemma 3 text
spec: { zero_centred: true, post_norms: true, qk_norm: true, mlp_bias: false }

config:
  keys:
    hidden_activation:
      field: activation
      values: { gelu_pytorch_tanh: gelu_tanh, gelu_new: gelu_tanh, gelu: gelu, silu: silu }
    rope_local_base_freq: rope_local_base
  aliases:
    sliding_window_pattern: [_sliding_window_pattern]
  read:
    embedding_scale: sqrt(hidden_size)
    attention_scale: 1 / sqrt(query_pre_attn_scalar)
    windowed: >-
      each(model.layers,
        layer_types ? layer_types[l] == 'sliding_attention' : (l + 1) % sliding_window_pattern != 0)
    window: sliding_window
  write:
    query_pre_attn_scalar: round(1 / (attention_scale * attention_scale), 6)
    sliding_window: window || omit
    layer_types: "each(layers, windowed[l] ? 'sliding_attention' : 'full_attention')"
  defaults:
    vocab_size: 262208
    num_attention_heads: 8
    num_key_value_heads: 4
    head_dim: 256
    max_position_embeddings: 131072
    tie_word_embeddings: true
    hidden_activation: gelu_pytorch_tanh
    query_pre_attn_scalar: 256
    sliding_window: 4096
    sliding_window_pattern: 6
    rope_theta: 1000000
    rope_local_base_freq: 10000
  require: { layer_types: is_list(it), rope_local_base_freq: it > 0 }
  inert: [cache_implementation, hidden_act]

tensors:
  model.layers.{l}.self_attn.q_norm: attention.q_norm
  model.layers.{l}.self_attn.k_norm: attention.k_norm
  model.layers.{l}.post_attention_layernorm: attention_post_norm
  model.layers.{l}.pre_feedforward_layernorm: mlp_norm
  model.layers.{l}.post_feedforward_layernorm: mlp_post_norm
