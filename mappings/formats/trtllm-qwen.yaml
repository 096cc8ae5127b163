# TensorRT-LLM's QWenForCausalLM.
extends: trtllm
classes: [Qwen2ForCausalLM, Qwen2MoeForCausalLM, Qwen3ForCausalLM, Qwen3MoeForCausalLM, QWenForCausalLM]
spec: { norm: rms, positions: rope, gated: true, out_bias: false, shared_gate: true }
constants: { qk_norm_epsilon: 1.0e-5 } # The model does not pass its own to the attention layer.

config:
  keys:
    attn_bias: qkv_bias
    mlp_bias: mlp_bias
  read:
    qk_norm: has(['qwen3', 'qwen3_moe'], qwen_type)
    # Every GELU there is the tanh form.
    activation: >-
      has(['silu', 'swiglu'], hidden_act) ? 'silu'
        : has(['gelu', 'gelu_new', 'gelu_fast', 'gelu_pytorch_tanh'], hidden_act) ? 'gelu_tanh' : hidden_act
    expert_width: "has(['qwen2_moe', 'qwen3_moe'], qwen_type) ? moe_intermediate_size : intermediate_size"
    shared_width: "qwen_type == 'qwen2_moe' ? moe_shared_expert_intermediate_size || 'missing' : 0"
    renormalize: "(moe == null ? moe_normalization_mode ?? 0 : moe.normalization_mode ?? 1) == 1"
  write:
    architecture: >-
      qk_norm ? (experts ? 'Qwen3MoeForCausalLM' : 'Qwen3ForCausalLM')
        : shared_width ? 'Qwen2MoeForCausalLM' : 'Qwen2ForCausalLM'
    qwen_type: "qk_norm ? (experts ? 'qwen3_moe' : 'qwen3') : shared_width ? 'qwen2_moe' : 'qwen2'"
    hidden_act: "activation != 'silu' ? 'gelu' : experts ? 'swiglu' : 'silu'"
    moe_intermediate_size: expert_width
    moe_shared_expert_intermediate_size: shared_width || omit
    seq_length: context # The model reads it, and the config class has no default.
  defaults: { attn_bias: true }
  require:
    qwen_type: has(['qwen2', 'qwen3', 'qwen3_moe'], it) || (it == 'qwen2_moe' && (moe.num_experts ?? moe_num_experts) > 1)
    moe_shared_expert_intermediate_size: it == 0 || qwen_type == 'qwen2_moe'
    moe.shared_expert_intermediate_size: it == 0 || it == moe_shared_expert_intermediate_size
    position_embedding_type: it == 'rope_gpt_neox'
    # An MLP is always gated, but experts are only if their activation says so.
    hidden_act: "((moe.num_experts ?? moe_num_experts ?? 0) > 1) == (it == 'swiglu')"
  inert: [qk_layernorm]
