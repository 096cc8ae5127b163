# The `args` of a model from before Megatron-Core, where they mean something else or may be absent. Only read.
extends: megatron-args

config:
  aliases:
    tensor_model_parallel_size: [model_parallel_size]
    rotary_base: [rope_theta]
  read:
    # The fused kernel and Transformer Engine's GELU are the tanh form. onnx_safe has beaten the fusion since swiglu came.
    activation: >-
      swiglu && !openai_gelu && !onnx_safe ? 'silu'
        : openai_gelu || transformer_impl == 'transformer_engine'
          || (add_bias_linear && bias_gelu_fusion && !(onnx_safe && swiglu != null)) ? 'gelu_tanh' : 'gelu'
    mlp_width: ffn_hidden_size ?? 4 * hidden_size
    experts: 0
    sparse: false
  defaults: { bias_gelu_fusion: false }
  require:
    # SwitchMLP has a router of its own kind. Megatron-DeepSpeed writes [1] for a dense model.
    num_experts: it == 0 || it == [1]
    # At first RoPE came on top of the learned positions, unless those were turned off.
    use_rotary_position_embeddings: "!it || position_embedding_type != null || !add_position_embedding"
    swiglu: "!it || !(openai_gelu || onnx_safe)"
    # These belong to Core, and the model from before it does not compute what they say.
    multi_latent_attention: "!it"
    quick_geglu: "!it"
    rotary_interleaved: "!it"
    checkpoint_version: it >= 2 || ((it == 0 || it == 1) && !(group_query_attention && num_query_groups != num_attention_heads))
  notices:
    ? >-
      Megatron-LM's model from before Core ignores the RoPE base in args and uses 10000. This one's is not 10000, and is
      kept, as forks and imported weights need. If stock Megatron-LM trained it, pass --set rotary_base=10000
    : positions == 'rope' && rope_base != 10000
    ? >-
      Megatron-LM's model from before Core ignores Llama 3 RoPE scaling and windows in args. They are kept.
      If stock Megatron-LM trained it, pass --set use_rope_scaling=false --set window_size=null
    : rope_scaling == 'llama3' || window > 0
