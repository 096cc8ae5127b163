extends: llama-moe
model_type: olmoe
architecture: OlmoeForCausalLM
title: OLMoE
spec: { sparse: true, qk_norm: true, qk_norm_across_heads: true }

config:
  keys:
    intermediate_size: expert_width
    num_experts: experts
  aliases:
    num_experts: [num_local_experts]
  read:
    head_dim: floor(hidden_size / num_attention_heads) # The norms take it so, whatever `head_dim` says.
  write:
    head_dim: omit
  defaults: { max_position_embeddings: 4096, rms_norm_eps: 1.0e-5, num_experts: 64, norm_topk_prob: false }

tensors:
  model.layers.{l}.self_attn.q_norm: attention.q_norm
  model.layers.{l}.self_attn.k_norm: attention.k_norm
