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
    layernorm_zero_centered_gamma: zero_centred
    multi_latent_attention: latent_attention
    kv_lora_rank: kv_rank
    v_head_dim: value_dim
    num_experts: experts
    moe_router_topk: top_k
    moe_router_score_function: router_score
    moe_router_enable_expert_bias: choice_bias
    moe_shared_expert_gate: shared_gate
  aliases:
    layernorm_epsilon: [norm_epsilon]
    layernorm_zero_centered_gamma: [apply_layernorm_1p]

  read:
    mtp_layers: mtp_num_layers
    tied: "!untie_embeddings_and_output_weights"
    positions: >-
      multi_latent_attention || use_rotary_position_embeddings || has(['rope', 'yarn'], position_embedding_type) ? 'rope'
        : position_embedding_type == 'learned_absolute' ? 'learned' : position_embedding_type
    rope_dim: "multi_latent_attention ? qk_pos_emb_head_dim : floor(model.head_dim * min(rotary_percent ?? 1, 1))"
    rope_interleaved: multi_latent_attention || rotary_interleaved
    rope_base: rotary_base
    # MLA has a RoPE of its own, with other keys.
    rope_scaling: >-
      multi_latent_attention ? (rope_type == 'rope' || rotary_scaling_factor == 1 ? 'none' : rope_type ?? 'yarn')
        : position_embedding_type == 'yarn' ? 'yarn'
        : use_rope_scaling ? 'llama3' : rotary_seq_len_interpolation_factor ? 'linear' : 'none'
    rope_factor: >-
      model.rope_scaling == 'yarn' ? rotary_scaling_factor
        : model.rope_scaling == 'llama3' ? rope_scaling_factor : rotary_seq_len_interpolation_factor
    # Megatron fixes three of Llama 3's four numbers.
    rope_original_context: >-
      model.rope_scaling == 'llama3' ? 8192
        : (multi_latent_attention ? original_max_position_embeddings : yarn_original_max_position_embeddings) ?? 4096
    rope_low_frequency_factor: 1
    rope_high_frequency_factor: 4
    rope_beta_fast: "(multi_latent_attention ? beta_fast : yarn_beta_fast) ?? 32"
    rope_beta_slow: "(multi_latent_attention ? beta_slow : yarn_beta_slow) ?? 1"
    rope_truncate: multi_latent_attention || (yarn_correction_range_round_to_int ?? true)
    rope_attention_factor: >-
      yarn_mscale(model.rope_factor, mscale ?? 1) / yarn_mscale(model.rope_factor, mscale_all_dim ?? 0)
    attention_scale: >-
      !multi_latent_attention ? softmax_scale
        : yarn_mscale(rotary_scaling_factor ?? 1, mscale_all_dim ?? 0)
          * yarn_mscale(rotary_scaling_factor ?? 1, mscale_all_dim ?? 0) / sqrt(model.head_dim)
    kv_heads: "group_query_attention && !multi_latent_attention ? num_query_groups : num_attention_heads"
    head_dim: >-
      multi_latent_attention ? qk_head_dim + qk_pos_emb_head_dim : kv_channels ?? hidden_size / num_attention_heads
    q_rank: q_lora_rank
    sinks: softmax_type == 'learnable'
    qkv_bias: "!multi_latent_attention && (add_bias_linear || add_qkv_bias)"
    out_bias: add_bias_linear
    # Megatron counts the keys before the query. A whole number N leaves every Nth layer without a window.
    windowed: >-
      window_size != null && window_size[0] >= 0 && each(num_layers, window_attn_skip_freq == null
        || (is_list(window_attn_skip_freq) ? window_attn_skip_freq[l] != 0 : (l + 1) % window_attn_skip_freq != 0))
    window: window_size[0] + 1
    # The fused kernel is the tanh form of GELU.
    activation: "swiglu ? 'silu' : quick_geglu ? 'quick_gelu' : add_bias_linear && bias_gelu_fusion ? 'gelu_tanh' : 'gelu'"
    gated: swiglu || quick_geglu
    glu_limit: activation_func_clamp_value
    glu_offset: glu_linear_offset
    mlp_width: ffn_hidden_size
    sparse: >-
      num_experts > 0 && each(num_layers,
        is_list(moe_layer_freq) ? moe_layer_freq[l] != 0 : l % (moe_layer_freq ?? 1) == 0)
    expert_width: moe_ffn_hidden_size ?? ffn_hidden_size
    router_bias: add_bias_linear
    expert_groups: "moe_router_group_topk && moe_router_group_topk != moe_router_num_groups ? moe_router_num_groups : 1"
    top_groups: moe_router_group_topk
    group_rating: floor(moe_router_topk / moe_router_group_topk)
    renormalize: "model.router_score == 'sigmoid' ? moe_router_topk > 1 : !moe_router_pre_softmax"
    routing_scale: moe_router_topk_scaling_factor || 1
    shared_width: moe_shared_expert_intermediate_size

  write:
    ffn_hidden_size: mlp_width || expert_width
    group_query_attention: kv_heads != heads
    num_query_groups: kv_heads
    kv_channels: value_dim || head_dim
    mtp_num_layers: mtp_layers || null
    seq_length: context
    padded_vocab_size: padded_vocab
    make_vocab_size_divisible_by: vocab_multiple
    untie_embeddings_and_output_weights: "!tied"
    add_qkv_bias: qkv_bias
    swiglu: gated && activation == 'silu'
    quick_geglu: gated && activation == 'quick_gelu'
    activation_func_clamp_value: "glu_limit ? float(glu_limit) : null"
    glu_linear_offset: float(glu_offset)
    bias_gelu_fusion: activation == 'gelu_tanh' && !gated
    bias_dropout_fusion: "experts > 0 && mlp_bias ? false : omit" # Grouped experts with biases refuse it.
    squared_relu: false
    softmax_type: "sinks ? 'learnable' : 'vanilla'"
    softmax_scale: "latent_attention || near(attention_scale, 1 / sqrt(head_dim)) ? null : float(attention_scale)"
    hidden_dropout: float(0)
    attention_dropout: float(0)

    position_embedding_type: "positions == 'learned' ? 'learned_absolute' : rope_scaling == 'yarn' && !latent_attention ? 'yarn' : 'rope'"
    add_position_embedding: true # Deprecated and always on, but a load compares it.
    rotary_base: rope_base || 10000
    rotary_percent: "float(rope_dim && !latent_attention ? rope_dim / head_dim : 1)"
    rotary_interleaved: rope_interleaved && !latent_attention
    use_rope_scaling: rope_scaling == 'llama3'
    rope_scaling_factor: "float(rope_scaling == 'llama3' ? rope_factor : 8)"
    rotary_seq_len_interpolation_factor: "rope_scaling == 'linear' ? rope_factor : null"
    yarn_original_max_position_embeddings: "rope_scaling == 'yarn' && !latent_attention ? rope_original_context : omit"
    yarn_beta_fast: "rope_scaling == 'yarn' && !latent_attention ? float(rope_beta_fast) : omit"
    yarn_beta_slow: "rope_scaling == 'yarn' && !latent_attention ? float(rope_beta_slow) : omit"
    yarn_correction_range_round_to_int: "rope_scaling == 'yarn' && !latent_attention ? rope_truncate : omit"
    rotary_scaling_factor: "rope_scaling == 'yarn' ? float(rope_factor) : latent_attention ? float(1) : omit"
    # The rotary part is scaled by the ratio of these two factors. MLA scales all scores by the second one's square.
    mscale: >-
      rope_scaling != 'yarn' ? omit : float(yarn_weight(rope_factor,
        rope_attention_factor * (latent_attention ? sqrt(attention_scale * sqrt(head_dim)) : 1)))
    mscale_all_dim: >-
      rope_scaling != 'yarn' ? omit
        : float(latent_attention ? yarn_weight(rope_factor, sqrt(attention_scale * sqrt(head_dim))) : 0)
    window_size: "window ? [window - 1, 0] : null"
    window_attn_skip_freq: "window && has(windowed, false) ? each(layers, windowed[l] ? 1 : 0) : null"

    q_lora_rank: "latent_attention ? q_rank || null : omit"
    qk_head_dim: "latent_attention ? head_dim - rope_dim : omit"
    qk_pos_emb_head_dim: "latent_attention ? rope_dim : omit"
    rope_type: "latent_attention ? (rope_scaling == 'yarn' ? 'yarn' : 'rope') : omit"
    original_max_position_embeddings: "rope_scaling == 'yarn' && latent_attention ? rope_original_context : omit"
    beta_fast: "rope_scaling == 'yarn' && latent_attention ? float(rope_beta_fast) : omit"
    beta_slow: "rope_scaling == 'yarn' && latent_attention ? float(rope_beta_slow) : omit"

    num_experts: experts || null
    moe_ffn_hidden_size: expert_width || null
    moe_layer_freq: "experts && has(sparse, false) ? each(layers, sparse[l] ? 1 : 0) : 1"
    moe_router_pre_softmax: "experts > 0 && !renormalize"
    moe_router_score_function: router_score
    moe_router_num_groups: "top_groups ? expert_groups : null"
    moe_router_group_topk: top_groups || null
    moe_router_topk_scaling_factor: "experts && routing_scale != 1 ? float(routing_scale) : null"
    moe_router_dtype: "router_score == 'sigmoid' ? 'fp32' : omit" # As in transformers.
    moe_shared_expert_intermediate_size: shared_width || null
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
    - apply_norm_post_sub_block # Intel Gaudi's fork.
    - apply_residual_connection_post_layernorm
    - attention_output_gate
    - enable_mhc_connections
    - experimental_attention_variant
    - heterogeneous_layers_config_encoded_json
    - heterogeneous_layers_config_path
    - hybrid_layer_pattern
    - hybrid_override_pattern
    - is_hybrid_model
    - linear_attention_freq
    - moe_apply_probs_on_input
    - moe_expert_capacity_factor
    - moe_latent_size
    - moe_mlp_glu_interleave_size
    - moe_router_force_biased
    - moe_router_force_load_balancing
    - moe_router_topk_limited_devices
    - moe_shared_expert_glu_interleave_size
    - mtp_use_repeated_layer
    - no_rope_freq
    - qk_l2_norm
    - retro_add_retriever
    - squared_relu
    - use_legacy_models
    - use_mup
  require:
    rotary_percent: it == 1 || !multi_latent_attention
    rotary_interleaved: "!it || !multi_latent_attention"
    # Other activations have fused kernels that ignore these two. This one's cuts before it adds a bias,
    # unless grouped experts have added it already.
    activation_func_clamp_value: >-
      (quick_geglu || activation_func == 'quick_gelu')
        && (moe_grouped_gemm || !add_bias_linear || !(bias_activation_fusion ?? bias_gelu_fusion))
    glu_linear_offset: it == 0 || quick_geglu || activation_func == 'quick_gelu'
    rotary_seq_len_interpolation_factor: it == 1 || !use_rope_scaling
    softmax_type: it == 'vanilla' || it == 'learnable'
    spec: it == ['local']
    window_size: it[1] == 0
    # Otherwise groups are rated by their logits, and not by their scores.
    moe_router_group_topk: moe_router_pre_softmax || moe_router_score_function == 'sigmoid'
    moe_router_load_balancing_type: "!has(it, 'sinkhorn') && !has(it, 'quantile_balancing')"
  inert: ["tiktoken_*", "tokenizer_*", "*"] # Some 800 more, about data, optimizers and logging.

  limits:
    The model is an encoder-decoder, which only hf, onnx and ctranslate2 hold: encoder_layers > 0
    Megatron cannot build a top-1 router that renormalizes its weights: top_k == 1 && renormalize && router_score == 'softmax'
    Megatron gives the router a bias just when the experts have biases: experts > 0 && mlp_bias != router_bias
    Megatron's shared experts have no biases: shared_width > 0 && mlp_bias
    Megatron adds a bias only to sigmoid scores: choice_bias && router_score != 'sigmoid'
    Megatron has no norm after a layer of experts: post_norms && experts > 0

  # Each message follows "Stock Megatron-LM lacks".
  deviations:
    ? >-
      this model's norms after attention and after the MLP. To train it, use Megatron-Bridge with a torch_dist checkpoint,
      or pass a --spec whose linear_proj and linear_fc2 have a post_layernorm
    : { when: post_norms, fields: [post_norms] }
    a factor on the embeddings. To train this model, use Megatron-Bridge or an embedding that applies it:
      { when: embedding_scale != 1, fields: [embedding_scale] }
    a second RoPE base for the layers with a window. To train this model, use Megatron-Bridge or a RoPE with both:
      { when: rope_local_base > 0, fields: [rope_local_base] }
    a flag for a gated tanh GELU. To train this model, use Megatron-Bridge or set gated_linear_unit and activation_func in code:
      { when: gated && activation == 'gelu_tanh', fields: [activation, gated] }
    ? >-
      Q and K norms across all heads. To train this model, pass a --spec whose attention applies them so, or, with as
      many KV heads as heads, use Megatron-Bridge at TP 1 with a torch_dist checkpoint
    : { when: qk_norm_across_heads, fields: [qk_norm_across_heads] }
    ? >-
      LongRoPE, and would load this model and run it with plain RoPE.
      To train it, give GPTModel a rotary embedding with the factors in hf/config.json
    : when: rope_scaling == 'longrope'
      fields:
        [rope_scaling, rope_original_context, rope_short_factors, rope_long_factors, rope_attention_factor]
    ? >-
      a second epsilon for the norms of MLA's latents, and would use --norm-epsilon there too.
      To train this model exactly, set those two norms' eps in code
    : when: latent_attention && qk_norm && latent_norm_epsilon != norm_epsilon
      fields: [latent_norm_epsilon]
    ? >-
      MLA with a norm on the KV latent and no query latent, in Megatron-Core 0.19, where --qk-layernorm asks for a norm
      before linear_q_proj too. To train this model, make QKNormConfigResolver keep a plain linear_q_proj and no q_layernorm
    : when: latent_attention && qk_norm && q_rank == 0
      fields: [q_rank]
    ? >-
      this router's rating of groups: it rates one by its best top-k / group-top-k experts, and so would choose others.
      To train this model exactly, change that count in group_limited_topk
    : when: top_groups > 0 && group_rating != floor(top_k / top_groups)
      fields: [group_rating]
    ? >-
      a choice about renormalizing sigmoid scores: it does so just when top-k is above 1.
      To train this model exactly, change that in topk_routing_with_score_function
    : when: router_score == 'sigmoid' && renormalize != (top_k > 1)
      fields: [renormalize]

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
      activation == 'gelu_tanh' && !gated
    ? >-
      Megatron has no flag for the scale of attention scores, and this model's is not the usual one:
      make sure that softmax_scale reaches TransformerConfig, as it does in Megatron-Bridge
    : "!latent_attention && !near(attention_scale, 1 / sqrt(head_dim))"
    ? >-
      Megatron has no flags for the original length and the betas of MLA's YaRN, and this model's are not 4096, 32 and 1:
      set original_max_position_embeddings, beta_fast and beta_slow in MLATransformerConfig
    : >-
        latent_attention && rope_scaling == 'yarn'
          && [rope_original_context, rope_beta_fast, rope_beta_slow] != [4096, 32, 1]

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
  - --apply-layernorm-1p: layernorm_zero_centered_gamma
  - swiglu
  - quick_geglu
  - activation_func_clamp_value
  - --glu-linear-offset: glu_linear_offset != 0 && glu_linear_offset
  - --no-bias-dropout-fusion: bias_dropout_fusion == false
  - --no-bias-gelu-fusion: "!swiglu && !bias_gelu_fusion"
  - --disable-bias-linear: "!add_bias_linear"
  - add_qkv_bias
  - qk_layernorm
  - --softmax-type: softmax_type != 'vanilla' && softmax_type
  - multi_latent_attention
  - q_lora_rank
  - kv_lora_rank
  - qk_head_dim
  - qk_pos_emb_head_dim
  - v_head_dim
  - rope_type
  - mtp_num_layers
  - hidden_dropout
  - attention_dropout
  - position_embedding_type
  - --rotary-base: position_embedding_type != 'learned_absolute' && rotary_base
  - --rotary-percent: rotary_percent != 1 && rotary_percent
  - rotary_interleaved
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
  - --moe-router-score-function: moe_router_score_function != 'softmax' && moe_router_score_function
  - moe_router_dtype
  - moe_router_enable_expert_bias
  - moe_router_num_groups
  - moe_router_group_topk
  - moe_router_topk_scaling_factor
  - moe_shared_expert_intermediate_size
  - moe_shared_expert_gate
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
