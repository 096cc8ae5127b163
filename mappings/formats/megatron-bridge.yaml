# The `model:` map of Megatron-Bridge's run_config.yaml, where it differs from `args`. Only read.
# A function there is given here by the last part of its name.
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
    rope_scaling: >-
      position_embedding_type == 'yarn' ? 'yarn'
        : rope_scaling ? 'llama3' : seq_len_interpolation_factor ? 'linear' : 'none'
    rope_factor: >-
      model.rope_scaling == 'yarn' ? yarn_rotary_scaling_factor
        : model.rope_scaling == 'llama3' ? rope_scaling_factor : seq_len_interpolation_factor
    rope_attention_factor: >-
      yarn_mscale == null || yarn_mscale_all_dim == null ? yarn_mscale(model.rope_factor, 1)
        : yarn_mscale(model.rope_factor, yarn_mscale) / yarn_mscale(model.rope_factor, yarn_mscale_all_dim)
    kv_heads: num_query_groups ?? num_attention_heads
    activation: >-
      has(['fast_gelu', 'gelu_pytorch_tanh', 'openai_gelu'], activation_func)
        || (activation_func == 'gelu' && bias_activation_fusion) ? 'gelu_tanh'
        : activation_func ?? (gated_linear_unit ? 'silu' : null)
    mlp_width: ffn_hidden_size ?? 4 * hidden_size
    sparse: >-
      num_moe_experts > 0 && each(num_layers,
        is_list(moe_layer_freq) ? moe_layer_freq[l] != 0 : l % (moe_layer_freq ?? 1) == 0)
  defaults: { share_embeddings_and_output_weights: true }
  require:
    seq_len_interpolation_factor: it == 1 || !rope_scaling
