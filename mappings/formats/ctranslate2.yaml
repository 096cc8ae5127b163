# CTranslate2's model.bin. It has no config of the model, so this one is made up from its variables:
#   encoder, decoder   the options of each stack
#   attention          those of every attention block; `local` has what differs in the layers that are `windowed`
#   shown              what the tensors' presence and shapes show, which is never stored apart
#   context_length     what a model without a table of positions does not record at all
config:
  keys:
    decoder.num_heads: heads
    encoder.num_heads: encoder_heads
    shown.hidden: hidden
    shown.vocab: vocab
    shown.source_vocab: source_vocab
    shown.layers: layers
    shown.encoder_layers: encoder_layers
    shown.head_dim: head_dim
    shown.tied: tied
    shown.shared_embedding: shared_embedding
    shown.head_bias: head_bias
    shown.norm: norm
    shown.post_norms: post_norms
    shown.embedding_norm: embedding_norm
    shown.final_norm: final_norm
    shown.encoder_final_norm: encoder_final_norm
    shown.qkv_bias: qkv_bias
    shown.out_bias: out_bias
    shown.qk_norm: qk_norm
    shown.positions: positions
    shown.position_offset: position_offset
    shown.relative_buckets: relative_buckets
    shown.gated: gated
    shown.mlp_bias: mlp_bias
    shown.mlp_width: mlp_width
    shown.encoder_width: encoder_width
    layer_norm_use_residual: zero_centred
    attention.relative_attention_max_distance: relative_distance
    attention.rotary_scaling_short_factor: rope_short_factors
    attention.rotary_scaling_long_factor: rope_long_factors
    attention.original_max_position_embeddings: rope_original_context
  read:
    context: shown.position_rows ?? attention.max_position_embeddings ?? context_length
    embedding_scale: >-
      (decoder.scale_embeddings ?? true) == true ? sqrt(shown.hidden) : decoder.scale_embeddings || 1
    head_scale: decoder.scale_outputs
    norm_epsilon: "layer_norm_epsilon ?? (shown.norm == 'layer' ? 1.0e-5 : 1.0e-6)"
    norm_after: decoder.pre_norm == false
    kv_heads: attention.num_heads_kv ?? decoder.num_heads
    windowed: windowed
    window: local.sliding_window
    rope_dim: attention.rotary_dim || shown.head_dim
    rope_interleaved: attention.rotary_interleave ?? true
    rope_base: attention.rotary_base ?? 10000
    rope_local_base: >-
      shown.post_norms || local.rotary_base != attention.rotary_base
        || (local.rotary_scaling_type ?? -1) != (attention.rotary_scaling_type ?? -1) ? local.rotary_base ?? 10000 : 0
    rope_scaling: "['none', 'linear', 'longrope', 'llama3'][(attention.rotary_scaling_type ?? -1) + 1]"
    rope_factor: attention.rotary_scaling_factor ?? 1
    rope_low_frequency_factor: attention.rotary_low_freq_factor ?? 1
    rope_high_frequency_factor: attention.rotary_high_freq_factor ?? 4
    # The engine divides the two lengths as whole numbers.
    rope_attention_factor: >-
      longrope_mscale(floor(model.context / model.rope_original_context), model.rope_original_context)
    attention_scale: attention.queries_scale ?? 1 / sqrt(attention.head_dim ?? floor(shown.hidden / decoder.num_heads))
    activation: "['relu', 'gelu_tanh', 'silu', 'gelu', 'quick_gelu'][decoder.activation ?? 0]"
  write:
    context_length: context
    layer_norm_epsilon: float(norm_epsilon)
    windowed: windowed
    decoder.pre_norm: "!norm_after"
    decoder.activation: &activation >-
      indices(each(5, ['relu', 'gelu_tanh', 'silu', 'gelu', 'quick_gelu'][l] == activation))[0]
    decoder.scale_embeddings: &scale "embedding_scale != 1 && (near(embedding_scale, sqrt(hidden)) || embedding_scale)"
    decoder.scale_outputs: "head_scale == 1 ? omit : head_scale"
    decoder.sliding_window: window || omit
    decoder.alignment_layer: -1
    decoder.alignment_heads: 1
    encoder.pre_norm: "encoder_layers ? !norm_after : omit"
    encoder.activation: *activation
    encoder.scale_embeddings: *scale
    encoder.embeddings_merge: 0
    attention.head_dim: "heads * head_dim == hidden ? omit : head_dim"
    attention.num_heads_kv: "kv_heads == heads ? omit : kv_heads"
    attention.queries_scale: "near(attention_scale, 1 / sqrt(head_dim)) ? omit : attention_scale"
    attention.rotary_dim: "positions != 'rope' ? omit : rope_dim == head_dim ? 0 : rope_dim"
    attention.rotary_interleave: "positions == 'rope' ? rope_interleaved : omit"
    attention.rotary_base: rope_base || omit
    attention.rotary_scaling_type: >-
      indices(each(3, ['linear', 'longrope', 'llama3'][l] == rope_scaling))[0] ?? omit
    attention.rotary_scaling_factor: rope_factor || omit
    attention.rotary_low_freq_factor: rope_low_frequency_factor || omit
    attention.rotary_high_freq_factor: rope_high_frequency_factor || omit
    attention.max_position_embeddings: "rope_scaling == 'longrope' ? context : omit"
    local.sliding_window: window || omit
    local.rotary_base: rope_local_base || rope_base || omit
    local.rotary_scaling_type: >-
      rope_scaling == 'none' ? omit : rope_local_base ? -1
        : indices(each(3, ['linear', 'longrope', 'llama3'][l] == rope_scaling))[0]
  defaults: { context_length: 4096 }
  unset:
    - decoder.alibi
    - decoder.start_from_zero_embedding
    - decoder.final_logit_softcapping
    - decoder.scale_alibi
    - attention.multi_query
  require:
    encoder.pre_norm: it == (decoder.pre_norm ?? true)
    encoder.activation: it == (decoder.activation ?? 0) || !shown.encoder_layers
    encoder.scale_embeddings: >-
      !shown.encoder_layers || (it == true ? sqrt(shown.hidden) : it || 1)
        == ((decoder.scale_embeddings ?? true) == true ? sqrt(shown.hidden) : decoder.scale_embeddings || 1)
    attention.head_dim: it == shown.head_dim
    # With both lengths, the engine scales the rotation as for LongRoPE.
    attention.max_position_embeddings: >-
      attention.rotary_scaling_type >= 1 || !attention.original_max_position_embeddings
        || it < 2 * attention.original_max_position_embeddings
    local.rotary_scaling_type: it == -1 || (it == attention.rotary_scaling_type && local.rotary_base == attention.rotary_base)
  limits:
    CTranslate2 has no mixture of experts: experts > 0
    CTranslate2 adds 1 to the weights of RMS norms only: zero_centred && norm != 'rms'
    ? >-
      CTranslate2 chooses LongRoPE's factors by the size of its table, which grows by 2048 positions, so the original
      context must be a multiple of that
    : rope_scaling == 'longrope' && rope_original_context % 2048 != 0
  notices:
    ? >-
      CTranslate2 keeps to the sliding window while it generates, but takes a prompt that is longer than the window in
      pieces, and then gives other results than the model
    : window > 0
    CTranslate2 keeps LongRoPE's long factors once any text has needed them: rope_scaling == 'longrope'

tensors:
  decoder/embeddings/weight: { parts: [embedding], parameter: weight }
  encoder/embeddings_0/weight: { parts: [encoder.embedding], parameter: weight }
  decoder/position_encodings/encodings: { parts: [positions], parameter: weight }
  encoder/position_encodings/encodings: { parts: [encoder.positions], parameter: weight }
  # The engine's tables start at the first position, so the rows before it go into a file of ours.
  unused/decoder:
    { parts: [unused_positions], parameter: weight, optional: true, only: positions == 'learned' }
  unused/encoder:
    { parts: [encoder.unused_positions], parameter: weight, optional: true, only: positions == 'learned' }
  decoder/layernorm_embedding/{n}: embedding_norm
  encoder/layernorm_embedding/{n}: encoder.embedding_norm
  "{s}/layer_{l}/self_attention/layer_norm/{n}": { parts: [attention_norm], only: "!post_norms" }
  "{s}/layer_{l}/input_layer_norm/{n}": { parts: [attention_norm], only: post_norms }
  "{s}/layer_{l}/self_attention/linear_0/{p}": { parts: [attention.q, attention.k, attention.v] }
  "{s}/layer_{l}/self_attention/q_norm/{n}": attention.q_norm
  "{s}/layer_{l}/self_attention/k_norm/{n}": attention.k_norm
  "{s}/layer_{l}/self_attention/relative_attention_bias":
    { parts: [attention.relative_bias], parameter: weight }
  "{s}/layer_{l}/self_attention/linear_1/{p}": attention.out
  "{s}/layer_{l}/post_attention_layer_norm/{n}": attention_post_norm
  "{s}/layer_{l}/attention/layer_norm/{n}": cross_norm
  "{s}/layer_{l}/attention/linear_0/{p}": cross.q
  "{s}/layer_{l}/attention/linear_1/{p}": { parts: [cross.k, cross.v] }
  "{s}/layer_{l}/attention/linear_2/{p}": cross.out
  "{s}/layer_{l}/ffn/layer_norm/{n}": { parts: [mlp_norm], only: "!post_norms" }
  "{s}/layer_{l}/pre_feedforward_layer_norm/{n}": { parts: [mlp_norm], only: post_norms }
  "{s}/layer_{l}/ffn/linear_0/{p}":
    - mlp.gate
    - { parts: [mlp.up], only: "!gated" }
  "{s}/layer_{l}/ffn/linear_0_noact/{p}": { parts: [mlp.up], only: gated }
  "{s}/layer_{l}/ffn/linear_1/{p}": mlp.down
  "{s}/layer_{l}/post_feedforward_layer_norm/{n}": mlp_post_norm
  encoder/layer_norm/{n}: encoder.final_norm
  decoder/layer_norm/{n}: final_norm
  decoder/projection/weight: { parts: [head], parameter: weight }
  decoder/projection/bias: { parts: [head], parameter: bias, optional: true }
