extends: llama
model_type: mistral
architecture: MistralForCausalLM
title: Mistral
spec: { qkv_bias: false, mlp_bias: false }

config:
  read:
    windowed: sliding_window != null
    window: sliding_window
  write:
    sliding_window: window || null
  defaults: { sliding_window: 4096, num_key_value_heads: 8, max_position_embeddings: 131072 }
