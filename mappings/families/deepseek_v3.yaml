extends: grouped-moe
model_type: deepseek_v3
architecture: DeepseekV3ForCausalLM
title: DeepSeek-V3 and R1
# The latents' norms do not get `rms_norm_eps`.
spec: { latent_attention: true, qk_norm: true, latent_norm_epsilon: 1.0e-6 }

config:
  keys:
    kv_lora_rank: kv_rank
    qk_rope_head_dim: rope_dim
    v_head_dim: value_dim
    rope_interleave: rope_interleaved
  read:
    head_dim: qk_nope_head_dim + qk_rope_head_dim
    q_rank: q_lora_rank
    # YaRN scales the scores twice: the rotary part by a ratio of two factors, and all by the second one's square.
    attention_scale: >-
      (yarn_mscale(rope_scaling.factor, rope_scaling.mscale_all_dim) ?? 1)
        * (yarn_mscale(rope_scaling.factor, rope_scaling.mscale_all_dim) ?? 1) / sqrt(model.head_dim)
  write:
    head_dim: omit
    qk_head_dim: omit
    qk_nope_head_dim: head_dim - rope_dim
    q_lora_rank: q_rank || null
    rope_scaling.mscale: >-
      rope_scaling != 'yarn' || near(attention_scale, 1 / sqrt(head_dim)) ? omit
        : float(yarn_weight(rope_factor, rope_attention_factor * sqrt(attention_scale * sqrt(head_dim))))
    rope_scaling.mscale_all_dim: >-
      rope_scaling != 'yarn' || near(attention_scale, 1 / sqrt(head_dim)) ? omit
        : float(yarn_weight(rope_factor, sqrt(attention_scale * sqrt(head_dim))))
    rope_scaling.attention_factor: >-
      has(['yarn', 'longrope'], rope_scaling) && near(attention_scale, 1 / sqrt(head_dim))
        ? float(rope_attention_factor) : omit
    # The model's own code reads this spelling.
    rope_scaling.type: "rope_scaling == 'none' ? omit : rope_scaling"
  defaults:
    max_position_embeddings: 4096
    num_key_value_heads: 128
    q_lora_rank: 1536
    rope_interleave: true
    first_k_dense_replace: 3
    n_group: 8
    topk_group: 4
    routed_scaling_factor: 2.5
  limits:
    ? >-
      transformers fixes the epsilon of the latents' norms at 1e-6.
      To accept that in a Megatron source, pass --set shardsmith_latent_norm_epsilon=1e-6
    : latent_attention && qk_norm && latent_norm_epsilon != 0.000001

tensors:
  model.layers.{l}.self_attn.q_a_proj: attention.q_down
  model.layers.{l}.self_attn.q_a_layernorm: attention.q_norm
  model.layers.{l}.self_attn.q_b_proj: attention.q_up
  model.layers.{l}.self_attn.kv_a_proj_with_mqa: attention.kv_down
  model.layers.{l}.self_attn.kv_a_layernorm: attention.kv_norm
  model.layers.{l}.self_attn.kv_b_proj: attention.kv_up
