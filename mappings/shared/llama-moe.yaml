# Llama with experts, under the names that most families give them.
extends: llama
spec: { mlp_bias: false }

config:
  keys:
    num_experts_per_tok: top_k
    norm_topk_prob: renormalize
  defaults: { num_experts_per_tok: 8 }

tensors:
  model.layers.{l}.mlp.gate: router
  model.layers.{l}.mlp.experts.{e}.gate_proj: experts.gate
  model.layers.{l}.mlp.experts.{e}.up_proj: experts.up
  model.layers.{l}.mlp.experts.{e}.down_proj: experts.down

  # transformers 5's own names, which are only read: the names above come first, and both versions load them.
  model.layers.{l}.mlp.experts.gate_up_proj: { parts: [experts.gate, experts.up], parameter: weight }
  model.layers.{l}.mlp.experts.down_proj: { parts: [experts.down], parameter: weight }
