# What every transformers config has in common. Families extend this; it is not one itself.
config:
  keys:
    vocab_size: vocab
    tie_word_embeddings: tied
  aliases:
    torch_dtype: [dtype]

  # Keys that change what some architecture computes. A family that does not read one refuses it.
  unset:
    - quantization_config
    - compression_config
    - pruned_heads
    - add_cross_attention
    - is_encoder_decoder
    - use_bidirectional_attention
    - per_layer_config
    - rope_scaling
    - rope_local_base_freq
    - rope_local_scaling
    - sliding_window
    - attention_chunk_size
    - dual_chunk_attention_config
    - attn_logit_softcapping
    - final_logit_softcapping
    - query_pre_attn_scalar
    - attention_multiplier
    - clip_qkv
    - alibi
    - rope_interleaved
    - no_rope_layers
    - use_parallel_residual
    - num_nextn_predict_layers
    - shared_expert_intermediate_size
  require:
    is_causal: it
    partial_rotary_factor: it == 1
    embedding_multiplier: it == 1
    residual_multiplier: it == 1
    logits_scaling: it == 1
    logit_scale: it == 1
    layer_types: >-
      it == each(num_hidden_layers,
        sliding_window && use_sliding_window != false ? 'sliding_attention' : 'full_attention')

  # Keys about training, generation or bookkeeping, and those that the tensors' own presence settles.
  inert:
    - _*
    - "*_token_id"
    - "*dropout*"
    - "*_pdrop"
    - "*_version"
    - output_*
    - architectures
    - model_type
    - torch_dtype
    - auto_map
    - initializer_range
    - use_cache
    - pretraining_tp
    - gradient_checkpointing
    - task_specific_params
    - id2label
    - label2id
    - problem_type
    - return_dict
    - max_length
    - attention_bias
    - mlp_bias
    - max_window_layers
    - router_aux_loss_coef
    - router_jitter_noise

tensors:
  lm_head: head
