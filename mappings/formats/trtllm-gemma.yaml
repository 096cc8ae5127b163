# TensorRT-LLM's GemmaForCausalLM, as Gemma 3. Its norms are plain ones, so they hold Gemma's weights plus 1.
extends: trtllm
classes: [Gemma3ForCausalLM]
spec: { norm: rms, positions: rope, gated: true, post_norms: true, qk_norm: true, sparse: false }
constants:
  qk_norm_epsilon: 1.0e-5 # The model does not pass its own to the attention layer.
  splits_embedding: true # Under TP, whatever the config says.

config:
  keys:
    attn_bias: qkv_bias
    mlp_bias: mlp_bias
    rope_local_base_freq: rope_local_base
  aliases:
    _sliding_window_pattern: [sliding_window_pattern]
  read:
    out_bias: model.qkv_bias
    embedding_scale: sqrt(hidden_size)
    attention_scale: "query_pre_attn_scalar ? 1 / sqrt(query_pre_attn_scalar) : 'missing'"
    windowed: "_sliding_window_pattern > 0 ? each(model.layers, (l + 1) % _sliding_window_pattern != 0) : 'missing'"
    # Every GELU there is the tanh form.
    activation: "has(['gelu', 'gelu_new', 'gelu_fast', 'gelu_pytorch_tanh'], hidden_act) ? 'gelu_tanh' : hidden_act"
  write:
    architecture: "'Gemma3ForCausalLM'"
    hidden_act: "activation == 'silu' ? 'silu' : 'gelu'"
    query_pre_attn_scalar: round(1 / (attention_scale * attention_scale), 6)
    # The key was renamed, and each release passes over the other name.
    _sliding_window_pattern: &period (indices(each(layers, !windowed[l]))[0] ?? layers) + 1
    sliding_window_pattern: *period
    sliding_window_layers: omit
  unset: [final_logit_softcapping, moe.num_experts]
  require:
    position_embedding_type: it == 'rope_gpt_neox'
    rope_local_base_freq: it > 0
  inert: [inter_layernorms, qk_layernorm]
  limits:
    Gemma 3 needs a RoPE base for its layers with a window: window > 0 && rope_local_base == 0

tensors:
  transformer.layers.{l}.post_layernorm: attention_post_norm
  transformer.layers.{l}.pre_feedforward_layernorm: mlp_norm
  transformer.layers.{l}.post_feedforward_layernorm: mlp_post_norm
