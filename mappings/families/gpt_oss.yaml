extends: llama
model_type: gpt_oss
architecture: GptOssForCausalLM
title: gpt-oss
spec:
  sinks: true
  activation: quick_gelu
  glu_offset: 1
  mlp_bias: true
  sparse: true
  router_bias: true
  renormalize: true

config:
  keys:
    intermediate_size: expert_width
    num_local_experts: experts
    num_experts_per_tok: top_k
    swiglu_limit: glu_limit
  aliases:
    num_local_experts: [num_experts]
  read:
    windowed: "each(model.layers, layer_types ? layer_types[l] == 'sliding_attention' : l % 2 == 0)"
    window: sliding_window
  write:
    sliding_window: window || omit
    layer_types: "each(layers, windowed[l] ? 'sliding_attention' : 'full_attention')"
  defaults:
    max_position_embeddings: 131072
    rms_norm_eps: 1.0e-5
    num_key_value_heads: 8
    head_dim: 64
    attention_bias: true
    sliding_window: 128
    num_experts_per_tok: 4
    swiglu_limit: 7
    rope_theta: 150000
    rope_scaling: { rope_type: yarn, factor: 32, original_max_position_embeddings: 4096, truncate: false }
  require: { layer_types: is_list(it), swiglu_alpha: it == 1.702, swiglu_limit: it > 0 }
  inert: [hidden_act, experts_per_token, initial_context_length]

tensors:
  model.layers.{l}.self_attn.sinks: { parts: [attention.sinks], parameter: weight }
  model.layers.{l}.mlp.router: router
  model.layers.{l}.mlp.experts.gate_up_proj:
    { parts: [experts.gate, experts.up], parameter: weight, interleave: true, transpose: true }
  model.layers.{l}.mlp.experts.gate_up_proj_bias:
    { parts: [experts.gate, experts.up], parameter: bias, interleave: true }
  model.layers.{l}.mlp.experts.down_proj: { parts: [experts.down], parameter: weight, transpose: true }
  model.layers.{l}.mlp.experts.down_proj_bias: { parts: [experts.down], parameter: bias }
