# The `config:` map of NeMo 2's context/model.yaml, where it differs from Megatron-Bridge's, which grew out of it.
# Only read. `model_module` and `config_module` are the Python modules of the two classes that the file names.
extends: megatron-bridge

config:
  read:
    rope_scaling: "scale_factor ? 'llama3' : seq_len_interpolation_factor ? 'linear' : 'none'"
    rope_factor: scale_factor ?? seq_len_interpolation_factor
    rope_original_context: old_context_len
    rope_low_frequency_factor: low_freq_factor
    rope_high_frequency_factor: high_freq_factor
  unset: [attention_chunk_size, use_transformer_engine_full_layer_spec]
  require:
    # The classes of other modules change the model in code, which no key shows.
    model_module: &plain has(['base', 'llama', 'mistral', 'mixtral', 'qwen2', 'qwen3'], it)
    config_module: *plain
    transformer_layer_spec: >-
      has(['default_layer_spec', 'transformer_engine_layer_spec', 'local_layer_spec', 'get_gpt_layer_modelopt_spec'], it)
    position_embedding_type: it != 'yarn'
    multi_latent_attention: "!it"
    seq_len_interpolation_factor: it == 1 || !scale_factor
