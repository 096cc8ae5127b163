extends: qwen3_moe
model_type: qwen2_moe
architecture: Qwen2MoeForCausalLM
title: Qwen1.5-MoE and Qwen2-MoE
spec: { qk_norm: false, out_bias: false, shared_gate: true }

config:
  keys:
    qkv_bias: qkv_bias
    shared_expert_intermediate_size: shared_width
  read:
    windowed: >-
      use_sliding_window && sliding_window > 0 && each(model.layers,
        layer_types ? layer_types[l] == 'sliding_attention' : l % 2 == 0 && l < max_window_layers)
  write:
    layer_types: "each(layers, windowed[l] ? 'sliding_attention' : 'full_attention')"
  require: { layer_types: is_list(it) }
  defaults: { qkv_bias: true, num_key_value_heads: 16, num_experts: 60, num_experts_per_tok: 4 }
  limits:
    This family always has a shared expert: shared_width == 0

tensors:
  model.layers.{l}.mlp.shared_expert.gate_proj: shared.gate
  model.layers.{l}.mlp.shared_expert.up_proj: shared.up
  model.layers.{l}.mlp.shared_expert.down_proj: shared.down
  model.layers.{l}.mlp.shared_expert_gate: shared_gate
