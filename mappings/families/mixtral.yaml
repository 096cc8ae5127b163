extends: mistral
model_type: mixtral
architecture: MixtralForCausalLM
title: Mixtral
spec: { sparse: true, renormalize: true }

config:
  keys:
    intermediate_size: expert_width
    num_local_experts: experts
    num_experts_per_tok: top_k
  aliases:
    num_local_experts: [num_experts]
  defaults: { sliding_window: null, rope_theta: 1000000, rms_norm_eps: 1.0e-5, num_experts_per_tok: 2 }

tensors:
  model.layers.{l}.block_sparse_moe.gate: router
  model.layers.{l}.block_sparse_moe.experts.{e}.w1: experts.gate
  model.layers.{l}.block_sparse_moe.experts.{e}.w3: experts.up
  model.layers.{l}.block_sparse_moe.experts.{e}.w2: experts.down

  # transformers 5's own names, which are only read: the names above come first, and both versions load them.
  model.layers.{l}.mlp.gate: router
  model.layers.{l}.mlp.experts.gate_up_proj: { parts: [experts.gate, experts.up], parameter: weight }
  model.layers.{l}.mlp.experts.down_proj: { parts: [experts.down], parameter: weight }
  model.layers.{l}.block_sparse_moe.experts.gate_up_proj:
    { parts: [experts.gate, experts.up], parameter: weight }
  model.layers.{l}.block_sparse_moe.experts.down_proj: { parts: [experts.down], parameter: weight }
