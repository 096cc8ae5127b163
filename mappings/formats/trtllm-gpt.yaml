# TensorRT-LLM's GPTForCausalLM.
extends: trtllm
classes: [GPTForCausalLM, GPT2LMHeadModel]
spec: { norm: layer }

config:
  keys:
    bias: qkv_bias
    qk_layernorm: qk_norm
  read:
    positions: >-
      position_embedding_type == 'learned_absolute' ? 'learned'
        : position_embedding_type == 'rope_gpt_neox' ? 'rope' : position_embedding_type
    out_bias: model.qkv_bias
    mlp_bias: model.qkv_bias
    # Every GELU there is the tanh form.
    activation: >-
      has(['silu', 'swiglu', 'fast-swiglu'], hidden_act) ? 'silu'
        : has(['gelu', 'gelu_new', 'gelu_fast', 'gelu_pytorch_tanh', 'geglu'], hidden_act) ? 'gelu_tanh' : hidden_act
    gated: has(['swiglu', 'fast-swiglu', 'geglu'], hidden_act)
  write:
    architecture: "'GPTForCausalLM'"
    gpt_variant: "'gpt2'"
    hidden_act: "activation == 'silu' ? (gated ? 'swiglu' : 'silu') : gated ? 'geglu' : 'gelu'"
  defaults: { bias: true, position_embedding_type: learned_absolute }
