extends: grouped-moe
model_type: glm4_moe
architecture: Glm4MoeForCausalLM
title: GLM-4.5 and later MoE
spec: { out_bias: false }

config:
  keys:
    use_qk_norm: qk_norm
  read:
    rope_dim: floor(model.head_dim * partial_rotary_factor)
  write:
    partial_rotary_factor: float(rope_dim / head_dim)
  defaults:
    max_position_embeddings: 131072
    rms_norm_eps: 1.0e-5
    num_key_value_heads: 8
    partial_rotary_factor: 0.5
    first_k_dense_replace: 1
    n_group: 1
    topk_group: 1
    routed_scaling_factor: 1
  require: { partial_rotary_factor: it > 0 }
  limits:
    This family has experts: experts == 0

tensors:
  model.layers.{l}.self_attn.q_norm: attention.q_norm
  model.layers.{l}.self_attn.k_norm: attention.k_norm
