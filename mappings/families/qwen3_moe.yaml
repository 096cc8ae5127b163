extends: qwen3
model_type: qwen3_moe
architecture: Qwen3MoeForCausalLM
title: Qwen3-MoE

config:
  keys:
    num_experts: experts
    moe_intermediate_size: expert_width
    num_experts_per_tok: top_k
    norm_topk_prob: renormalize
  aliases:
    num_experts: [num_local_experts]
  read:
    windowed: use_sliding_window && sliding_window != null
    sparse: >-
      each(model.layers,
        num_experts > 0 && !has(mlp_only_layers, l) && (l + 1) % (decoder_sparse_step ?? 1) == 0)
  write:
    decoder_sparse_step: 1
    mlp_only_layers: indices(each(layers, !sparse[l]))
    max_window_layers: omit
    layer_types: omit
  require:
    layer_types: "!has(it, use_sliding_window && sliding_window ? 'full_attention' : 'sliding_attention')"
  defaults:
    head_dim: null
    num_key_value_heads: 4
    num_experts: 128
    num_experts_per_tok: 8
    norm_topk_prob: false

tensors:
  model.layers.{l}.mlp.gate: router
  model.layers.{l}.mlp.experts.{e}.gate_proj: experts.gate
  model.layers.{l}.mlp.experts.{e}.up_proj: experts.up
  model.layers.{l}.mlp.experts.{e}.down_proj: experts.down

  # transformers 5's own names, which are only read: the names above come first, and both versions load them.
  model.layers.{l}.mlp.experts.gate_up_proj: { parts: [experts.gate, experts.up], parameter: weight }
  model.layers.{l}.mlp.experts.down_proj: { parts: [experts.down], parameter: weight }
