# The `args` of a Megatron-LM checkpoint, and the flags that give them.
# Variables for writing: the layout's sizes, dist, te, expert_form, dtype, padded_vocab, vocab_multiple.
config:
  keys:
    num_layers: layers
    hidden_size: hidden
    num_attention_heads: heads
    vocab_size: vocab
    max_position_embeddings: context
    layernorm_epsilon: norm_epsilon
    normalization: { field: norm, values: { RMSNorm: rms, LayerNorm: layer } }
    add_bias_linear: mlp_bias
    qk_layernorm: qk_norm
    swiglu: gated
    num_experts: experts
    moe_router_topk: top_k
  aliases:
    layernorm_epsilon: [norm_epsilon]
    layernorm_zero_centered_gamma: [apply_layernorm_1p]

  read:
    tied: "!untie_embeddings_and_output_weights"
    positions: >-
      use_rotary_position_embeddings || has(['rope', 'yarn'], position_embedding_type) ? 'rope'
        : position_embedding_type == 'learned_absolute' ? 'learned' : position_embedding_type
    rope_base: rotary_base
    rope_scaling: >-
      position_embedding_type == 'yarn' ? 'yarn'
        : use_rope_scaling ? 'llama3' : rotary_seq_len_interpolation_factor ? 'linear' : 'none'
    rope_factor: >-
      model.rope_scaling == 'yarn' ? rotary_scaling_factor
        : model.rope_scaling == 'llama3' ? rope_scaling_factor : rotary_seq_len_interpolation_factor
    # Megatron fixes three of Llama 3's four numbers.
    rope_original_context: "model.rope_scaling == 'llama3' ? 8192 : yarn_original_max_position_embeddings ?? 4096"
    rope_low_frequency_factor: 1
    rope_high_frequency_factor: 4
    rope_beta_fast: yarn_beta_fast ?? 32
    rope_beta_slow: yarn_beta_slow ?? 1
    rope_truncate: yarn_correction_range_round_to_int ?? true
    rope_attention_factor: >-
      yarn_mscale(model.rope_factor, mscale ?? 1) / yarn_mscale(model.rope_factor, mscale_all_dim ?? 0)
    kv_heads: "group_query_attention ? num_query_groups : num_attention_heads"
    head_dim: kv_channels ?? hidden_size / num_attention_heads
    qkv_bias: add_bias_linear || add_qkv_bias
    out_bias: add_bias_linear
    # Megatron counts the keys before the query. A whole number N leaves every Nth layer without a window.
    windowed: >-
      window_size != null && window_size[0] >= 0 && each(num_layers, window_attn_skip_freq == null
        || (is_list(window_attn_skip_freq) ? window_attn_skip_freq[l] != 0 : (l + 1) % window_attn_skip_freq != 0))
    window: window_size[0] + 1
    # The fused kernel is the tanh form of GELU.
    activation: "swiglu ? 'silu' : add_bias_linear && bias_gelu_fusion ? 'gelu_tanh' : 'gelu'"
    mlp_width: ffn_hidden_size
    sparse: >-
      num_experts > 0 && each(num_layers,
        is_list(moe_layer_freq) ? moe_layer_freq[l] != 0 : l % (moe_layer_freq ?? 1) == 0)
    expert_width: moe_ffn_hidden_size ?? ffn_hidden_size
    renormalize: "!moe_router_pre_softmax"

  write:
    ffn_hidden_size: mlp_width || expert_width
    group_query_attention: kv_heads != heads
    num_query_groups: kv_heads
    kv_channels: head_dim
    seq_length: context
    padded_vocab_size: padded_vocab
    make_vocab_size_divisible_by: vocab_multiple
    untie_embeddings_and_output_weights: "!tied"
    add_qkv_bias: qkv_bias
    bias_gelu_fusion: activation == 'gelu_tanh'
    squared_relu: false
    layernorm_zero_centered_gamma: false
    hidden_dropout: float(0)
    attention_dropout: float(0)

    position_embedding_type: "positions == 'learned' ? 'learned_absolute' : rope_scaling == 'yarn' ? 'yarn' : 'rope'"
    add_position_embedding: true # Deprecated and always on, but a load compares it.
    rotary_base: rope_base || 10000
    rotary_percent: float(1)
    rotary_interleaved: false
    use_rope_scaling: rope_scaling == 'llama3'
    rope_scaling_factor: "float(rope_scaling == 'llama3' ? rope_factor : 8)"
    rotary_seq_len_interpolation_factor: "rope_scaling == 'linear' ? rope_factor : null"
    yarn_original_max_position_embeddings: "rope_scaling == 'yarn' ? rope_original_context : omit"
    yarn_beta_fast: "rope_scaling == 'yarn' ? float(rope_beta_fast) : omit"
    yarn_beta_slow: "rope_scaling == 'yarn' ? float(rope_beta_slow) : omit"
    yarn_correction_range_round_to_int: "rope_scaling == 'yarn' ? rope_truncate : omit"
    rotary_scaling_factor: "rope_scaling == 'yarn' ? float(rope_factor) : omit"
    mscale: >-
      rope_scaling != 'yarn' ? omit
        : float(rope_factor > 1 ? round((rope_attention_factor - 1) / (0.1 * log(rope_factor)), 12) : 1)
    mscale_all_dim: "rope_scaling == 'yarn' ? float(0) : omit"
    window_size: "window ? [window - 1, 0] : null"
    window_attn_skip_freq: "window && has(windowed, false) ? each(layers, windowed[l] ? 1 : 0) : null"

    num_experts: experts || null
    moe_ffn_hidden_size: expert_width || null
    moe_layer_freq: "experts && has(sparse, false) ? each(layers, sparse[l] ? 1 : 0) : 1"
    moe_router_pre_softmax: "experts > 0 && !renormalize"
    moe_router_score_function: "'softmax'"
    moe_grouped_gemm: experts > 0 && expert_form != 'sequential'
    moe_single_grouped_weight: experts > 0 && expert_form == 'single'

    bf16: dtype == 'bf16'
    fp16: dtype == 'fp16'
    transformer_impl: "te ? 'transformer_engine' : 'local'"
    ckpt_format: "dist ? 'torch_dist' : 'torch'"
    tensor_model_parallel_size: tp
    pipeline_model_parallel_size: pp
    virtual_pipeline_model_parallel_size: "vpp > 1 ? vpp : null"
    expert_model_parallel_size: ep
    expert_tensor_parallel_size: etp
    decoder_first_pipeline_num_layers: first_stage_layers
    decoder_last_pipeline_num_layers: last_stage_layers

  defaults:
    layernorm_epsilon: 1.0e-5
    normalization: LayerNorm
    position_embedding_type: learned_absolute
    rotary_base: 10000
    rope_scaling_factor: 8
    untie_embeddings_and_output_weights: false
    add_bias_linear: true
    bias_gelu_fusion: true
    moe_router_topk: 2

  # Features that change what the model computes and have no place in the spec.
  unset:
    - activation_func_clamp_value
    - apply_norm_post_sub_block # Intel Gaudi's fork.
    - apply_residual_connection_post_layernorm
    - attention_output_gate
    - enable_mhc_connections
    - experimental_attention_variant
    - glu_linear_offset
    - heterogeneous_layers_config_encoded_json
    - heterogeneous_layers_config_path
    - hybrid_layer_pattern
    - hybrid_override_pattern
    - is_hybrid_model
    - layernorm_zero_centered_gamma
    - linear_attention_freq
    - moe_apply_probs_on_input
    - moe_expert_capacity_factor
    - moe_latent_size
    - moe_mlp_glu_interleave_size
    - moe_router_enable_expert_bias
    - moe_router_force_biased
    - moe_router_force_load_balancing
    - moe_router_group_topk
    - moe_router_topk_limited_devices
    - moe_shared_expert_intermediate_size
    - mtp_num_layers
    - multi_latent_attention
    - no_rope_freq
    - qk_l2_norm
    - quick_geglu
    - retro_add_retriever
    - rotary_interleaved
    - softmax_scale
    - squared_relu
    - use_legacy_models
    - use_mup
  require:
    rotary_percent: it == 1 || position_embedding_type == 'learned_absolute'
    rotary_seq_len_interpolation_factor: it == 1 || !use_rope_scaling
    softmax_type: it == 'vanilla'
    spec: it == ['local']
    window_size: it[1] == 0
    moe_router_score_function: it == 'softmax' || !num_experts
    moe_router_topk_scaling_factor: it == 1 || !num_experts
    moe_router_load_balancing_type: "!has(it, 'sinkhorn') && !has(it, 'quantile_balancing')"
  inert: ["*"] # Some 800 more, about data, optimizers and logging.

  limits:
    Megatron cannot build a top-1 router that renormalizes its weights: top_k == 1 && renormalize
    Megatron gives the router a bias when the experts have biases: experts > 0 && mlp_bias
  notices:
    ? >-
      Megatron-LM's GPT builder ignores the Llama 3 RoPE factor in args and uses 8. This model's is not 8:
      make sure that rope_scaling_factor reaches GPTModel, as it does in Megatron-Bridge
    : rope_scaling == 'llama3' && rope_factor != 8
    ? >-
      Some of Megatron-LM's GPT builders ignore linear RoPE scaling in args:
      make sure that seq_len_interpolation_factor reaches GPTModel
    : rope_scaling == 'linear'
    Megatron's flags take only whole numbers for the RoPE base and the linear factor, so set those in code: >-
      rope_base % 1 != 0 || (rope_scaling == 'linear' && rope_factor % 1 != 0)
    Megatron computes this model's GELU (the tanh form) only while bias_gelu_fusion stays on: >-
      activation == 'gelu_tanh'

# A name is an entry of `args` whose flag is that name with dashes. An expression sees `args`.
# True gives the bare flag; false and null give none.
flags:
  - num_layers
  - hidden_size
  - ffn_hidden_size
  - num_attention_heads
  - group_query_attention
  - --num-query-groups: group_query_attention && num_query_groups
  - kv_channels
  - seq_length
  - max_position_embeddings
  - vocab_size
  - padded_vocab_size
  - make_vocab_size_divisible_by
  - untie_embeddings_and_output_weights
  - normalization
  - --norm-epsilon: layernorm_epsilon
  - swiglu
  - --no-bias-gelu-fusion: "!swiglu && !bias_gelu_fusion"
  - --disable-bias-linear: "!add_bias_linear"
  - add_qkv_bias
  - qk_layernorm
  - hidden_dropout
  - attention_dropout
  - position_embedding_type
  - --rotary-base: position_embedding_type != 'learned_absolute' && rotary_base
  - use_rope_scaling
  - --rope-scaling-factor: use_rope_scaling && rope_scaling_factor
  - rotary_seq_len_interpolation_factor
  - rotary_scaling_factor
  - mscale
  - mscale_all_dim
  - yarn_original_max_position_embeddings
  - yarn_beta_fast
  - yarn_beta_slow
  - --no-yarn-correction-range-round-to-int: yarn_correction_range_round_to_int == false
  - --window-size: window_size && window_size[0] + ',0'
  - window_attn_skip_freq
  - num_experts
  - moe_ffn_hidden_size
  - --moe-layer-freq: is_list(moe_layer_freq) && moe_layer_freq
  - moe_router_topk
  - moe_router_pre_softmax
  - moe_grouped_gemm
  - moe_single_grouped_weight
  - --use-transformer-engine-op-fuser: moe_single_grouped_weight
  - bf16
  - fp16
  - --transformer-impl: transformer_impl == 'local' && 'local'
  - ckpt_format
  - tensor_model_parallel_size
  - pipeline_model_parallel_size
  - --num-virtual-stages-per-pipeline-rank: virtual_pipeline_model_parallel_size
  - decoder_first_pipeline_num_layers
  - decoder_last_pipeline_num_layers
  - --expert-model-parallel-size: num_experts && expert_model_parallel_size
  - --expert-tensor-parallel-size: num_experts && expert_tensor_parallel_size
