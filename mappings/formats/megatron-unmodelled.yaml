# What Megatron's models may have and the spec cannot hold, in the form of shared/transformers-unmodelled.yaml.
# `args` has sizes for all of these whether or not they are used, so only the switches count.
unmodelled:
  Mamba (state-space) layers, or another hybrid pattern of layers:
    keys: [hybrid_layer_pattern, hybrid_override_pattern, is_hybrid_model]
    tensors: ["*layers.*mixer.*"]
  Linear attention:
    keys: [linear_attention_freq, linear_attention_type]
    values: { experimental_attention_variant: it == 'gated_delta_net' }
    tensors: ["*.self_attention.A_log", "*.self_attention.dt_bias"]
  Sparse attention with an indexer:
    values: { experimental_attention_variant: it == 'dsa' }
    tensors: ["*.indexer.*"]
  A gate on attention's output:
    keys: [attention_output_gate]
  Layers without RoPE:
    keys: [no_rope_freq]
  Hyper-connections:
    keys: [enable_mhc_connections]
  Experts in a latent space:
    keys: [moe_latent_size]
