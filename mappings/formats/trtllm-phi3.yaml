# TensorRT-LLM's Phi3ForCausalLM.
extends: trtllm
classes: [Phi3ForCausalLM]
spec: { norm: rms, positions: rope, gated: true, activation: silu, sparse: false }
constants:
  single_stage: true # The model neither sends nor receives hidden states.
  fuses_mlp: true
  omits_moe: true # It takes the key for a sign of experts, even if that is null.

config:
  read:
    head_dim: floor(hidden_size / num_attention_heads) # The model does not pass `head_size` on.
    rope_dim: floor(model.head_dim * (rotary_pct ?? 1))
    rope_scaling: "longrope_scaling_short_factors == null ? 'none' : 'longrope'"
    rope_original_context: original_max_position_embeddings
    rope_short_factors: longrope_scaling_short_factors
    rope_long_factors: longrope_scaling_long_factors
    rope_attention_factor: longrope_mscale(model.context / model.rope_original_context, model.rope_original_context)
  write:
    architecture: "'Phi3ForCausalLM'"
    hidden_act: "'swiglu'"
    rotary_pct: float(rope_dim / head_dim)
    position_embedding_type: "rope_scaling == 'longrope' ? 'long_rope' : 'rope_gpt_neox'"
    original_max_position_embeddings: rope_original_context || omit
    longrope_scaling_short_factors: "rope_scaling == 'longrope' ? float(rope_short_factors) : omit"
    longrope_scaling_long_factors: "rope_scaling == 'longrope' ? float(rope_long_factors) : omit"
    rotary_scaling.type: omit
    rotary_scaling.rope_type: omit
    rotary_scaling.factor: omit
    rotary_scaling.original_max_position_embeddings: omit
  unset: [moe.num_experts]
  require:
    hidden_act: it == 'swiglu'
    head_size: it == floor(hidden_size / num_attention_heads)
    position_embedding_type: "it == (longrope_scaling_short_factors == null ? 'rope_gpt_neox' : 'long_rope')"
    rotary_scaling: false
    rotary_pct: it > 0
    rotary_dim: &rotated it == floor(floor(hidden_size / num_attention_heads) * (rotary_pct ?? 1))
    rotary_embedding_dim: *rotated
  inert: [qk_layernorm]

tensors:
  transformer.layers.{l}.mlp.fc:
    { parts: [mlp.up, mlp.gate], split: { axis: out, over: tp, each_part: true } }
  transformer.layers.{l}.mlp.gate: { parts: [mlp.up], only: false }
