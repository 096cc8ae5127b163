extends: rope
model_type: llama
architecture: LlamaForCausalLM
title: Llama 2 and 3
spec: { norm: rms, gated: true }

config:
  keys:
    num_hidden_layers: layers
    hidden_size: hidden
    intermediate_size: mlp_width
    num_attention_heads: heads
    rms_norm_eps: norm_epsilon
    attention_bias: qkv_bias
    mlp_bias: mlp_bias
    hidden_act:
      field: activation
      values: { silu: silu, swish: silu, gelu: gelu, gelu_pytorch_tanh: gelu_tanh, gelu_new: gelu_tanh }
  read:
    kv_heads: num_key_value_heads ?? num_attention_heads
    head_dim: head_dim ?? floor(hidden_size / num_attention_heads)
    out_bias: model.qkv_bias
  write:
    num_key_value_heads: kv_heads
    head_dim: head_dim
  defaults:
    { max_position_embeddings: 2048, rms_norm_eps: 1.0e-6, hidden_act: silu, tie_word_embeddings: false }

prefix: model.
tensors:
  model.embed_tokens: embedding
  model.layers.{l}.input_layernorm: attention_norm
  model.layers.{l}.self_attn.q_proj: attention.q
  model.layers.{l}.self_attn.k_proj: attention.k
  model.layers.{l}.self_attn.v_proj: attention.v
  model.layers.{l}.self_attn.o_proj: attention.out
  model.layers.{l}.post_attention_layernorm: mlp_norm
  model.layers.{l}.mlp.gate_proj: mlp.gate
  model.layers.{l}.mlp.up_proj: mlp.up
  model.layers.{l}.mlp.down_proj: mlp.down
  model.norm: final_norm
