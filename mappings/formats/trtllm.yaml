# The checkpoint that `trtllm-build` reads, in TensorRT-LLM 1.2 and older. Each of its model classes extends this.
# Variables: tp, pp, ep, etp, embedding_split ('rows', 'columns' or null); for the config also dtype, router_dtype,
# quant_algo, kv_cache_quant_algo, group_size, pre_quant_scale and exclude_modules.
config:
  keys:
    num_hidden_layers: layers
    hidden_size: hidden
    num_attention_heads: heads
    vocab_size: vocab
    max_position_embeddings: context
    norm_epsilon: norm_epsilon
    rotary_base: rope_base

  read:
    tied: tie_word_embeddings || share_embedding_table
    rope_scaling: >-
      rotary_scaling == null || (rotary_scaling.type ?? rotary_scaling.rope_type) == 'default' ? 'none'
        : rotary_scaling.type ?? rotary_scaling.rope_type ?? 'unnamed'
    rope_factor: "rotary_scaling.factor ?? (model.rope_scaling == 'llama3' ? 8 : 1)"
    rope_original_context: >-
      rotary_scaling.original_max_position_embeddings ?? (model.rope_scaling == 'llama3' ? 8192 : 4096)
    rope_low_frequency_factor: rotary_scaling.low_freq_factor ?? 1
    rope_high_frequency_factor: rotary_scaling.high_freq_factor ?? 4
    rope_beta_fast: rotary_scaling.beta_fast ?? 32
    rope_beta_slow: rotary_scaling.beta_slow ?? 1
    rope_truncate: true
    rope_attention_factor: >-
      yarn_mscale(model.rope_factor, rotary_scaling.mscale ?? 1)
        / yarn_mscale(model.rope_factor, rotary_scaling.mscale_all_dim ?? 0)
    kv_heads: num_key_value_heads ?? num_attention_heads
    head_dim: head_size ?? floor(hidden_size / num_attention_heads)
    # These two keys are ours. TensorRT-LLM keeps them, and takes the window from a flag at run time.
    windowed: >-
      sliding_window != null && (sliding_window_layers == null || each(model.layers, has(sliding_window_layers, l)))
    window: sliding_window
    mlp_width: intermediate_size ?? 4 * hidden_size
    # Every layer has experts, or none has. Older releases had the keys of `moe` at the top.
    sparse: (moe.num_experts ?? moe_num_experts) > 1
    experts: moe.num_experts ?? moe_num_experts
    expert_width: intermediate_size ?? 4 * hidden_size
    top_k: moe.top_k ?? moe_top_k
    renormalize: (moe.normalization_mode ?? moe_normalization_mode ?? 1) == 1

  write:
    dtype: dtype
    logits_dtype: "'float32'"
    tie_word_embeddings: tied
    num_key_value_heads: kv_heads
    head_size: head_dim
    intermediate_size: mlp_width || expert_width
    position_embedding_type: "positions == 'rope' ? 'rope_gpt_neox' : 'learned_absolute'"
    # Older releases read only `type`.
    rotary_scaling.type: "rope_scaling == 'none' ? omit : rope_scaling"
    rotary_scaling.rope_type: "rope_scaling == 'none' ? omit : rope_scaling"
    rotary_scaling.factor: "rope_scaling == 'none' ? omit : float(rope_factor)"
    rotary_scaling.original_max_position_embeddings: rope_original_context || omit
    rotary_scaling.low_freq_factor: "rope_scaling == 'llama3' ? float(rope_low_frequency_factor) : omit"
    rotary_scaling.high_freq_factor: "rope_scaling == 'llama3' ? float(rope_high_frequency_factor) : omit"
    rotary_scaling.beta_fast: "rope_scaling == 'yarn' ? float(rope_beta_fast) : omit"
    rotary_scaling.beta_slow: "rope_scaling == 'yarn' ? float(rope_beta_slow) : omit"
    rotary_scaling.mscale: >-
      rope_scaling != 'yarn' ? omit
        : float(rope_factor > 1 ? round((rope_attention_factor - 1) / (0.1 * log(rope_factor)), 12) : 1)
    rotary_scaling.mscale_all_dim: "rope_scaling == 'yarn' ? float(0) : omit"
    sliding_window: window || omit
    sliding_window_layers: "window && has(windowed, false) ? indices(windowed) : omit"
    moe.num_experts: experts || omit
    moe.top_k: top_k || omit
    moe.normalization_mode: "experts ? (renormalize ? 1 : 0) : omit"
    source_router_dtype: router_dtype ?? omit # Ours: what the FP32 routers were widened from.

    # A key in these two maps that a release does not know is an error there, so they get few.
    mapping.world_size: tp * pp
    mapping.tp_size: tp
    mapping.pp_size: pp
    mapping.moe_tp_size: "experts ? etp : omit"
    mapping.moe_ep_size: "experts ? ep : omit"
    quantization.quant_algo: quant_algo
    quantization.kv_cache_quant_algo: kv_cache_quant_algo
    quantization.group_size: group_size ?? omit
    quantization.pre_quant_scale: pre_quant_scale ?? omit
    quantization.exclude_modules: exclude_modules ?? omit
    use_parallel_embedding: embedding_split != null
    embedding_sharding_dim: "embedding_split == 'columns' ? 1 : 0"

  defaults: { norm_epsilon: 1.0e-5, rotary_base: 10000, hidden_act: gelu }

  unset:
    - apply_query_key_layer_scaling
    - fc_after_embed
    - has_partial_lora_mask
    - inner_layernorm
    - is_pruned
    - layer_idx_offset
    - mlp_only_layers
    - moe_shared_expert_intermediate_size
    - residual_mlp
    - use_logn_attn
    - mapping.enable_attention_dp
    - rotary_scaling.alpha
    - rotary_scaling.attention_factor # Its converters copy this from transformers, and then it is ignored.
    - runtime_defaults.max_attention_window
    - runtime_defaults.sink_token_length
  require:
    dtype: has(['float32', 'bfloat16', 'float16'], it)
    source_router_dtype: has(['bfloat16', 'float16'], it)
    embedding_sharding_dim: it == 0 || it == 1
    use_parallel_embedding: it == true || it == false
    sliding_window_layers: is_list(it)
    attention_multiplier: it == 1
    embedding_multiplier: it == 1
    embedding_scale: it == 1
    mup_width_multiplier: it == 1
    output_multiplier_scale: it == 1
    q_scaling: it == 1
    residual_multiplier: it == 1
    decoder_sparse_step: it == 1
    use_input_layernorm_in_first_layer: it
    use_last_layernorm: it
    rotary_pct: it == 1 || position_embedding_type == 'learned_absolute'
    rotary_dim: &whole_head >-
      it == (head_size ?? floor(hidden_size / num_attention_heads)) || position_embedding_type == 'learned_absolute'
    rotary_embedding_dim: *whole_head
    rotary_scaling.truncate: it
    rotary_scaling.type: it != 'longrope' # Only Phi-3's class has it, under other keys.
    rotary_scaling.rope_type: it != 'longrope'
    moe.shared_expert_intermediate_size: it == 0
    mapping.moe_cluster_size: it <= 1
    moe.normalization_mode: it <= 1 || !moe.num_experts
    moe_normalization_mode: it <= 1 || !moe_num_experts
    # In older releases 1 gave each rank whole experts, which `mapping` does not show.
    moe.tp_mode: it != 1 || !moe.num_experts
    moe_tp_mode: it != 1 || !moe_num_experts

  # Bookkeeping, choices of kernels, and what its converters have already applied to the tensors.
  inert:
    - producer
    - gpt_variant
    - num_labels
    - seq_length
    - disable_weight_only_quant_plugin
    - norm_before_bmm1
    - remove_duplicated_kv_heads
    - use_prompt_tuning

  limits:
    The model is an encoder-decoder, which only hf, onnx and ctranslate2 hold: encoder_layers > 0
    ? >-
      TensorRT-LLM's dynamic RoPE scaling is another formula, with a fixed `alpha`.
      Within the context, --set rope_scaling=null computes the same
    : rope_scaling == 'dynamic'
    ? >-
      TensorRT-LLM's only GELU is the tanh form, which is within 5e-4 of the exact one. To accept that, --set the
      activation to gelu_new in a Hugging Face source, or bias_gelu_fusion=true in a Megatron one
    : activation == 'gelu'
    Experts are written only with SwiGLU and without biases: experts > 0 && (!gated || activation != 'silu' || mlp_bias)

tensors:
  transformer.vocab_embedding:
    - { parts: [embedding], only: embedding_split == null }
    - parts: [embedding]
      pad: ceil(vocab / tp) * tp
      split: { axis: out, over: tp }
      only: embedding_split == 'rows'
    - { parts: [embedding], split: { axis: in, over: tp }, only: embedding_split == 'columns' }
  transformer.position_embedding:
    - { parts: [positions], only: embedding_split == null }
    - parts: [positions]
      pad: ceil(context / tp) * tp
      split: { axis: out, over: tp }
      only: embedding_split == 'rows'
    - { parts: [positions], split: { axis: in, over: tp }, only: embedding_split == 'columns' }
  transformer.ln_f: final_norm
  lm_head: { parts: [head], pad: ceil(vocab / tp) * tp, split: { axis: out, over: tp } }

  transformer.layers.{l}.input_layernorm: attention_norm
  # A rank has whole heads, so with fewer KV heads than ranks, neighbours repeat one.
  transformer.layers.{l}.attention.qkv:
    parts: [attention.q, attention.k, attention.v]
    least_rows: head_dim
    split: { axis: out, over: tp, each_part: true }
  transformer.layers.{l}.attention.q_layernorm: attention.q_norm
  transformer.layers.{l}.attention.k_layernorm: attention.k_norm
  transformer.layers.{l}.attention.dense: { parts: [attention.out], split: { axis: in, over: tp } }
  transformer.layers.{l}.post_layernorm: mlp_norm

  # `fc` is the branch that is activated, so what TensorRT-LLM calls `gate` is the up projection.
  transformer.layers.{l}.mlp.fc:
    - { parts: [mlp.gate], split: { axis: out, over: tp } }
    - { parts: [mlp.up], split: { axis: out, over: tp }, only: "!gated" }
    - { parts: [experts.up, experts.gate], split: { axis: out, over: etp, each_part: true } }
  transformer.layers.{l}.mlp.gate: { parts: [mlp.up], split: { axis: out, over: tp }, only: gated }
  transformer.layers.{l}.mlp.proj:
    - { parts: [mlp.down], split: { axis: in, over: tp } }
    - { parts: [experts.down], split: { axis: in, over: etp } }
  transformer.layers.{l}.mlp.router: { parts: [router], dtype: fp32 }
  transformer.layers.{l}.mlp.shared_expert.fc:
    { parts: [shared.up, shared.gate], split: { axis: out, over: tp, each_part: true } }
  transformer.layers.{l}.mlp.shared_expert.proj: { parts: [shared.down], split: { axis: in, over: tp } }
  transformer.layers.{l}.mlp.shared_expert_gate: shared_gate

# A model that saves itself includes its RoPE tables, and what the loader derives from a scale.
leave_out:
  "*embed_positions*": cached buffer
  "*rotary_inv_freq*": cached buffer
  "*.kv_cache_rcp_scaling_factor": cached buffer
