# NeMo 1's model_config.yaml. Its keys are Megatron-Core's, but for these. Only read.
extends: megatron-bridge

config:
  keys:
    normalization:
      field: norm
      values: { rmsnorm: rms, layernorm: layer, layernorm1p: layer, RMSNorm: rms, LayerNorm: layer }
  aliases:
    add_bias_linear: [bias]
    add_qkv_bias: [qkv_bias]
    rotary_percent: [rotary_percentage]
    seq_length: [encoder_seq_length]
  read:
    zero_centred: normalization == 'layernorm1p' || layernorm_zero_centered_gamma
    gated: has(['swiglu', 'fast-swiglu'], activation)
    activation: >-
      has(['swiglu', 'fast-swiglu'], activation) ? 'silu' : activation != 'gelu' ? activation
        : openai_gelu || (add_bias_linear && bias_activation_fusion) ? 'gelu_tanh' : 'gelu'
    context: "mcore_gpt && position_embedding_type != 'rope' ? seq_length : max_position_embeddings ?? seq_length"
    rope_scaling: "scale_positional_embedding ? 'llama3' : seq_len_interpolation_factor ? 'linear' : 'none'"
    rope_factor: "scale_positional_embedding ? scale_factor ?? 8 : seq_len_interpolation_factor"
    rope_original_context: old_context_len ?? 8192
    rope_low_frequency_factor: low_freq_factor ?? 1
    rope_high_frequency_factor: high_freq_factor ?? 4
  defaults: { activation: gelu, bias_activation_fusion: true }
  unset: [apply_embedding_scaling, headscale, mcore_customization_config, moe_token_dropping]
  require:
    target: has(['MegatronGPTModel', 'MegatronGPTSFTModel', 'GPTSFTModel', 'MegatronGPTDPOModel'], it)
    name: has(['', 'te_gpt', 'modelopt'], it)
    transformer_block_type: it == 'pre_ln'
    attention_type: it == 'multihead'
    normalize_attention_scores: it
    openai_gelu: "!it || activation == null || activation == 'gelu'"
    position_embedding_type: it != 'yarn'
    # NeMo's own model interpolates only beyond the length that it was trained at.
    seq_len_interpolation_factor: it == 1 || (mcore_gpt && !scale_positional_embedding)
    scale_positional_embedding: "!it || mcore_gpt"
    num_moe_experts: mcore_gpt
    multi_latent_attention: "!it"
