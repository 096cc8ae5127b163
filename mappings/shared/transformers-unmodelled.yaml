# What transformers' models may have and the spec cannot hold. Each is refused by this name, under any family.
# `keys` are globs over keys that show it when they are set, `values` are tests of a key's value, and `tensors` are globs.
unmodelled:
  Mamba (state-space) layers:
    keys: [mamba_*, ssm_*, n_mamba_heads, time_step_rank]
    values:
      layer_types: has(it, 'mamba')
      layers_block_type: has(it, 'mamba')
    tensors: ["*.mamba.*", "*.mixer.A_log", "*.mixer.conv1d.*"]
  Linear attention:
    keys: [linear_attn_*, linear_conv_*, linear_num_*, linear_key_*]
    values:
      # State-space layers go by this name too.
      layer_types: has(it, 'linear_attention') && (mamba_d_state ?? ssm_state_size ?? state_size) == null
      attn_type_list: has(it, 0)
    tensors: ["*.linear_attn.*", "*.self_attn.A_log"]
  Recurrent layers (RWKV, xLSTM, RG-LRU):
    keys: [lru_width, rescale_every, qk_dim_factor]
    values: { block_types: "has(it, 'recurrent')" }
    tensors: ["*.rg_lru.*", "*.time_decay", "*.mlstm_layer.*"]
  Convolution layers:
    keys: [conv_L_cache]
    values: { layer_types: "has(it, 'conv')" }
    tensors: ["*.conv.conv.weight"]
  Sparse attention with an indexer:
    keys: [index_topk, index_n_heads, index_head_dim]
    values: { layer_types: "has(it, 'indexed_attention')" }
    tensors: ["*.indexer.*"]
  Compressed attention:
    values:
      { layer_types: "has(it, 'compressed_sparse_attention') || has(it, 'heavily_compressed_attention')" }
  Chunked attention:
    keys: [attention_chunk_size, dual_chunk_attention_config]
    values: { layer_types: "has(it, 'chunked_attention')" }
  Differential attention:
    tensors: ["*.self_attn.lambda_q1"]
  Cross-attention without an encoder:
    keys: [add_cross_attention, cross_attention_layers]
  Bidirectional attention:
    keys: [use_bidirectional_attention]
  Softcapping of scores or logits:
    keys: ["*_softcapping", logits_soft_cap]
  Clipping of Q, K and V:
    keys: [clip_qkv]
    values: { attn_config.clip_qkv: it > 0 }
  ALiBi:
    keys: [alibi]
    values: { attn_config.alibi: it, model_type: it == 'bloom' }
  Layers without RoPE:
    values: { no_rope_layers: "has(it, 0)" }
  Queries scaled by their position:
    keys: [attn_temperature_tuning]
    values: { rope_parameters.llama_4_scaling_beta: it > 0, rope_scaling.llama_4_scaling_beta: it > 0 }
  Attention and MLP in parallel:
    keys: [use_parallel_residual, parallel_attn]
  Factors on the residual branches or the logits:
    values: { residual_multiplier: it != 1, logits_scaling: it != 1, logit_scale: it != 1 }
  Embeddings for each layer:
    keys: [hidden_size_per_layer_input, altup_num_inputs]
  Keys and values shared among layers:
    keys: [num_kv_shared_layers]
  Experts that compute nothing:
    keys: [zero_expert_num]
