# The `model:` map of Megatron-Bridge's run_config.yaml, where it differs from `args`.
# On reading, a function is given by the last part of its name, and `provider` is that of the map's own class.
# Gemma3ModelProvider sets up in code what it has no keys for.
extends: megatron-args

config:
  keys:
    share_embeddings_and_output_weights: tied
    gated_linear_unit: gated
    num_moe_experts: experts
  aliases:
    decoder_first_pipeline_num_layers: [num_layers_in_first_pipeline_stage]
    decoder_last_pipeline_num_layers: [num_layers_in_last_pipeline_stage]

  read:
    context: max_position_embeddings ?? seq_length
    embedding_scale: "provider == 'Gemma3ModelProvider' ? sqrt(hidden_size) : 1"
    post_norms: transformer_layer_spec == 'gemma3_layer_spec'
    qk_norm_across_heads: transformer_layer_spec == 'olmoe_layer_spec'
    kv_heads: "multi_latent_attention ? num_attention_heads : num_query_groups ?? num_attention_heads"
    # The pattern names each layer's kind, or counts the layers with a window and those without that follow in turn.
    windowed: >-
      provider != 'Gemma3ModelProvider'
        ? window_size != null && window_size[0] >= 0 && each(num_layers, window_attn_skip_freq == null
          || (is_list(window_attn_skip_freq) ? window_attn_skip_freq[l] != 0 : (l + 1) % window_attn_skip_freq != 0))
        : each(num_layers, interleaved_attn_pattern[0] >= 0
          ? l % (interleaved_attn_pattern[0] + interleaved_attn_pattern[1]) < interleaved_attn_pattern[0]
          : interleaved_attn_pattern[l] == 'sliding_attention')
    window: "provider == 'Gemma3ModelProvider' ? window_size : window_size[0] + 1"
    rope_dim: >-
      multi_latent_attention ? qk_pos_emb_head_dim
        : provider == 'Gemma3ModelProvider' ? model.head_dim : floor(model.head_dim * min(rotary_percent ?? 1, 1))
    rope_base: "provider == 'Gemma3ModelProvider' ? rotary_base[1] : rotary_base"
    rope_local_base: "provider == 'Gemma3ModelProvider' ? rotary_base[0] : 0"
    # Early releases had a provider for Llama 3.1, with `scale_factor` and the three keys after it.
    rope_scaling: >-
      multi_latent_attention ? (rope_type == 'rope' || rotary_scaling_factor == 1 ? 'none' : rope_type ?? 'yarn')
        : provider == 'Gemma3ModelProvider' ? ((rope_scaling_factor ?? 1) == 1 ? 'none' : 'linear')
        : position_embedding_type == 'yarn' ? 'yarn'
        : rope_scaling || scale_factor ? 'llama3' : seq_len_interpolation_factor ? 'linear' : 'none'
    rope_factor: >-
      multi_latent_attention ? rotary_scaling_factor
        : model.rope_scaling == 'yarn' ? yarn_rotary_scaling_factor
        : model.rope_scaling == 'llama3' || provider == 'Gemma3ModelProvider' ? scale_factor ?? rope_scaling_factor
        : seq_len_interpolation_factor
    rope_original_context: >-
      model.rope_scaling == 'llama3' ? old_context_len ?? 8192
        : (multi_latent_attention ? original_max_position_embeddings : yarn_original_max_position_embeddings) ?? 4096
    rope_low_frequency_factor: low_freq_factor ?? 1
    rope_high_frequency_factor: high_freq_factor ?? 4
    rope_attention_factor: >-
      multi_latent_attention
        ? yarn_mscale(model.rope_factor, mscale ?? 1) / yarn_mscale(model.rope_factor, mscale_all_dim ?? 0)
        : yarn_mscale == null || yarn_mscale_all_dim == null ? yarn_mscale(model.rope_factor, 1)
        : yarn_mscale(model.rope_factor, yarn_mscale) / yarn_mscale(model.rope_factor, yarn_mscale_all_dim)
    activation: >-
      has(['fast_gelu', 'gelu_pytorch_tanh', 'openai_gelu'], activation_func)
        || (activation_func == 'gelu' && (bias_activation_fusion || use_te_activation_func)) ? 'gelu_tanh'
        : activation_func ?? (gated_linear_unit ? 'silu' : null)
    mlp_width: ffn_hidden_size ?? 4 * hidden_size
    sparse: >-
      num_moe_experts > 0 && each(num_layers,
        is_list(moe_layer_freq) ? moe_layer_freq[l] != 0 : l % (moe_layer_freq ?? 1) == 0)

  write:
    _target_: >-
      'megatron.bridge.models.' + (post_norms ? 'gemma.gemma3_provider.Gemma3ModelProvider'
        : latent_attention ? 'mla_provider.MLAModelProvider' : 'gpt_provider.GPTModelProvider')
    # The provider's own specs know neither latent attention nor dense layers among sparse ones.
    transformer_layer_spec._target_: >-
      post_norms ? 'megatron.bridge.models.gemma.gemma3_provider.gemma3_layer_spec'
        : qk_norm_across_heads ? 'megatron.bridge.models.olmoe.olmoe_provider.olmoe_layer_spec'
        : latent_attention || experts > 0 ? 'megatron.core.models.gpt.gpt_layer_specs.get_gpt_decoder_block_spec'
        : 'megatron.bridge.models.gpt_provider.' + (te ? 'default_layer_spec' : 'local_layer_spec')
    transformer_layer_spec._call_: "!qk_norm_across_heads && (latent_attention || experts > 0) ? omit : false"
    transformer_layer_spec._partial_: "!qk_norm_across_heads && (latent_attention || experts > 0) ? true : omit"
    transformer_layer_spec.use_transformer_engine: "!qk_norm_across_heads && (latent_attention || experts > 0) ? te : omit"
    activation_func._target_: >-
      activation == 'gelu_tanh' ? 'megatron.core.activations.fast_gelu'
        : activation == 'quick_gelu' ? 'megatron.core.fusions.fused_bias_geglu.quick_gelu'
        : 'torch.nn.functional.' + activation
    activation_func._call_: false
    bias_activation_fusion: gated && activation == 'silu'
    params_dtype._target_: &dtype "dtype == 'bf16' ? 'torch.bfloat16' : dtype == 'fp16' ? 'torch.float16' : 'torch.float32'"
    params_dtype._call_: false
    autocast_dtype._target_: *dtype
    autocast_dtype._call_: false
    # A load cuts the stored padding or adds to it, so rows are asked for only where TP needs them.
    should_pad_vocab: vocab % tp != 0

    rotary_base: "post_norms ? [rope_local_base || 10000, rope_base] : rope_base || 10000"
    rope_scaling: rope_scaling == 'llama3'
    rope_scaling_factor: "float(rope_scaling == 'llama3' || (post_norms && rope_scaling == 'linear') ? rope_factor : 1)"
    seq_len_interpolation_factor: "rope_scaling == 'linear' && !post_norms ? float(rope_factor) : null"
    yarn_rotary_scaling_factor: "rope_scaling == 'yarn' && !latent_attention ? float(rope_factor) : omit"
    yarn_mscale: "rope_scaling == 'yarn' && !latent_attention ? float(yarn_weight(rope_factor, rope_attention_factor)) : omit"
    yarn_mscale_all_dim: "rope_scaling == 'yarn' && !latent_attention ? float(0) : omit"
    rotary_scaling_factor: "latent_attention ? float(rope_scaling == 'yarn' ? rope_factor : 1) : omit"
    mscale: >-
      rope_scaling != 'yarn' || !latent_attention ? omit
        : float(yarn_weight(rope_factor, rope_attention_factor * sqrt(attention_scale * sqrt(head_dim))))
    mscale_all_dim: >-
      rope_scaling != 'yarn' || !latent_attention ? omit
        : float(yarn_weight(rope_factor, sqrt(attention_scale * sqrt(head_dim))))
    window_size: "!window ? null : post_norms ? window : [window - 1, 0]"
    window_attn_skip_freq: "window && !post_norms && has(windowed, false) ? each(layers, windowed[l] ? 1 : 0) : null"
    # Counts where they can say it, since older releases take nothing else.
    interleaved_attn_pattern: >-
      !post_norms ? omit
        : windowed == each(layers, (l + 1) % (indices(each(layers, !windowed[l]))[0] + 1) != 0)
          ? [indices(each(layers, !windowed[l]))[0] ?? layers, 1]
        : each(layers, windowed[l] ? 'sliding_attention' : 'full_attention')

    moe_token_dispatcher_type: "experts > 0 ? 'alltoall' : omit"
    moe_single_grouped_weight: omit # torch_dist is the same without it.
    num_layers_in_first_pipeline_stage: first_stage_layers
    num_layers_in_last_pipeline_stage: last_stage_layers

    # These two are sections beside `model`.
    checkpoint._target_: "'megatron.bridge.training.config.CheckpointConfig'"
    checkpoint.save_optim: false
    checkpoint.save_rng: false
    checkpoint.fully_parallel_save: false
    tokenizer._target_: "'megatron.bridge.training.tokenizers.config.TokenizerConfig'"
    tokenizer.tokenizer_type: "'HuggingFaceTokenizer'"

    # Only `args` has these.
    add_position_embedding: omit
    bias_gelu_fusion: omit
    ckpt_format: omit
    decoder_first_pipeline_num_layers: omit
    decoder_last_pipeline_num_layers: omit
    group_query_attention: omit
    num_experts: omit
    padded_vocab_size: omit
    quick_geglu: omit
    rotary_seq_len_interpolation_factor: omit
    squared_relu: omit
    swiglu: omit
    untie_embeddings_and_output_weights: omit
    use_rope_scaling: omit

  defaults: { share_embeddings_and_output_weights: true }
  unset: [is_vision_language, use_transformer_engine_full_layer_spec]
  require:
    # Other classes change the model in code, which no key shows. Those after the first two lines are early releases'.
    provider: >-
      has(['GPTModelProvider', 'MLAModelProvider', 'MistralModelProvider', 'OlMoEModelProvider',
        'GPTModelConfig', 'BridgeGPTModelConfig',
        'LlamaModelProvider', 'Llama2ModelProvider', 'Llama3ModelProvider', 'Llama31ModelProvider', 'Llama32ModelProvider',
        'CodeLlamaModelProvider', 'Qwen2ModelProvider', 'Qwen25ModelProvider', 'Qwen3ModelProvider', 'Qwen3MoEModelProvider',
        'DeepSeekModelProvider', 'DeepSeekV3ModelProvider', 'MoonlightModelProvider', 'KimiK2Provider',
        'GLMMoEModelProvider', 'GLM45ModelProvider', 'GLM45AirModelProvider', 'GPTOSSProvider',
        'MistralSmall3ModelProvider', 'DeepSeekProvider', 'DeepSeekV3Provider', 'MoonlightProvider'], it)
        || (it == 'Gemma3ModelProvider' && transformer_layer_spec == 'gemma3_layer_spec')
    builder: it == 'GPTModelBuilder'
    transformer_layer_spec: >-
      has(['default_layer_spec', 'transformer_engine_layer_spec', 'local_layer_spec', 'get_gpt_decoder_block_spec',
        'modelopt_transformer_layer_spec', 'quantization_layer_spec', 'olmoe_layer_spec'], it)
        || (it == 'gemma3_layer_spec' && provider == 'Gemma3ModelProvider')
    window_size: "provider == 'Gemma3ModelProvider' || it[1] == 0"
    window_attn_skip_freq: provider != 'Gemma3ModelProvider'
    seq_len_interpolation_factor: it == 1 || !(rope_scaling || scale_factor || provider == 'Gemma3ModelProvider')
    scale_factor: "!rope_scaling && position_embedding_type == 'rope'"

  limits:
    Its layers with Q and K norms across heads need as many KV heads as heads, and layers of one kind: >-
      qk_norm_across_heads && (kv_heads != heads || (experts > 0 && has(sparse, false)))
    Its layers with Q and K norms across heads have Transformer Engine's names: qk_norm_across_heads && te == false
    Its layers with norms after attention and the MLP have no biases there: post_norms && (out_bias || mlp_bias)
