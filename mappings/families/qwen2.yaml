extends: llama
model_type: qwen2
architecture: Qwen2ForCausalLM
title: Qwen2 and Qwen2.5
spec: { qkv_bias: true, out_bias: false, mlp_bias: false }

config:
  read:
    windowed: >-
      use_sliding_window && sliding_window != null
        ? each(model.layers, layer_types ? layer_types[l] == 'sliding_attention' : l >= max_window_layers)
        : false
    window: sliding_window
  write:
    use_sliding_window: window > 0
    sliding_window: window || null
    max_window_layers: indices(windowed)[0] ?? layers
    layer_types: "each(layers, windowed[l] ? 'sliding_attention' : 'full_attention')"
  defaults:
    { sliding_window: 4096, max_window_layers: 28, num_key_value_heads: 32, max_position_embeddings: 32768 }
  require: { layer_types: is_list(it) }
  inert: [use_mrope]
