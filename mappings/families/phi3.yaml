extends: mistral
model_type: phi3
architecture: Phi3ForCausalLM
title: Phi-3, Phi-3.5-mini and Phi-4

config:
  read:
    rope_dim: floor(model.head_dim * (partial_rotary_factor ?? 1))
    # `su` and `yarn` are this family's older names for LongRoPE.
    rope_scaling: >-
      has(['su', 'yarn'], rope_scaling.rope_type) ? 'longrope' : rope_scaling.rope_type ?? rope_scaling.type ?? 'none'
  write:
    partial_rotary_factor: float(rope_dim / head_dim)
    original_max_position_embeddings: rope_original_context || context
    # transformers 4 takes exactly `type` and the two lists.
    rope_scaling.type: "rope_scaling == 'none' ? omit : rope_scaling"
    rope_scaling.rope_type: omit
    rope_scaling.factor: omit
    rope_scaling.original_max_position_embeddings: omit
  rewrite: [rope_scaling]
  defaults:
    max_position_embeddings: 4096
    original_max_position_embeddings: 4096
    rms_norm_eps: 1.0e-5
    num_key_value_heads: null
    sliding_window: null
  require:
    partial_rotary_factor: it > 0
    rope_scaling.rope_type: has(['longrope', 'su', 'yarn'], it)
  unset: [lm_head_bias]
  inert: [full_attn_mod, interpolate_factor]
  limits:
    This family's only RoPE scaling is LongRoPE: "!has(['none', 'longrope'], rope_scaling)"

tensors:
  model.layers.{l}.self_attn.qkv_proj: { parts: [attention.q, attention.k, attention.v] }
  model.layers.{l}.mlp.gate_up_proj: { parts: [mlp.gate, mlp.up] }
