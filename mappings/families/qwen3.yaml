extends: qwen2
model_type: qwen3
architecture: Qwen3ForCausalLM
title: Qwen3
spec: { qk_norm: true }

config:
  keys:
    attention_bias: qkv_bias
  read:
    out_bias: model.qkv_bias
  defaults: { head_dim: 128 }

tensors:
  model.layers.{l}.self_attn.q_norm: attention.q_norm
  model.layers.{l}.self_attn.k_norm: attention.k_norm
