# TensorRT-LLM's LLaMAForCausalLM.
extends: trtllm
classes: [LlamaForCausalLM, MistralForCausalLM, MixtralForCausalLM]
spec: { norm: rms, positions: rope, gated: true }

config:
  keys:
    attn_bias: qkv_bias
    mlp_bias: mlp_bias
  read:
    out_bias: model.qkv_bias
    # Every GELU there is the tanh form.
    activation: >-
      has(['silu', 'swiglu'], hidden_act) ? 'silu'
        : has(['gelu', 'gelu_new', 'gelu_fast', 'gelu_pytorch_tanh'], hidden_act) ? 'gelu_tanh' : hidden_act
  write:
    architecture: "experts ? 'MixtralForCausalLM' : window ? 'MistralForCausalLM' : 'LlamaForCausalLM'"
    hidden_act: "activation != 'silu' ? 'gelu' : experts ? 'swiglu' : 'silu'"
  unset: [qk_layernorm]
  require:
    position_embedding_type: it == 'rope_gpt_neox'
    # An MLP is always gated, but experts are only if their activation says so.
    hidden_act: "((moe.num_experts ?? moe_num_experts ?? 0) > 1) == (it == 'swiglu')"
