# fairseq's encoder-decoder Transformer, which is only read. The keys are its flags, with nested settings flattened
# as `encoder_layers`. These are ours, and come from the tensors: source_rows, target_rows, encoder_version and
# decoder_version.
spec:
  { norm: layer, norm_epsilon: 1.0e-5, qkv_bias: true, out_bias: true, mlp_bias: true, position_offset: 2 }
config:
  keys:
    decoder_embed_dim: hidden
    source_rows: source_vocab
    target_rows: vocab
    encoder_layers: encoder_layers
    encoder_attention_heads: encoder_heads
    decoder_attention_heads: heads
    layernorm_embedding: embedding_norm
    activation_fn:
      field: activation
      values: { gelu_accurate: gelu_tanh, gelu_fast: gelu_tanh, swish: silu }
    moe_expert_count: experts
    moe_batch_prioritized_routing: priority_routing
  read:
    layers: encoder_layers + decoder_layers
    context: max(max_source_positions, max_target_positions)
    # transformers ties all three matrices or none, so a head that is the decoder's embedding alone becomes a copy.
    tied: share_all_embeddings
    shared_embedding: share_all_embeddings
    embedding_scale: "no_scale_embedding ? 1 : sqrt(decoder_embed_dim)"
    # BART has a bias in transformers, which is zero.
    head_bias: "!!(decoder_learned_pos && layernorm_embedding && !decoder_normalize_before)"
    norm_after: "!decoder_normalize_before"
    # fairseq takes a stack's last norm out of a model whose `version` is old or absent.
    final_norm: "!!decoder_normalize_before && !no_decoder_final_norm && decoder_version > 2"
    encoder_final_norm: "!!encoder_normalize_before && encoder_version >= 2"
    kv_heads: decoder_attention_heads
    head_dim: decoder_embed_dim / decoder_attention_heads
    positions: "decoder_learned_pos ? 'learned' : 'sinusoid'"
    mlp_width: decoder_ffn_embed_dim
    encoder_width: "encoder_ffn_embed_dim == decoder_ffn_embed_dim ? 0 : encoder_ffn_embed_dim"
    sparse: >-
      join(each(encoder_layers, (l + 1) % max(moe_freq ?? 0, encoder_moe_freq ?? 0) == 0),
        each(decoder_layers, (l + 1) % max(moe_freq ?? 0, decoder_moe_freq ?? 0) == 0))
    expert_width: moe_expert_ffn_dim || decoder_ffn_embed_dim
    top_k: "moe_top1_expert ? 1 : 2"
    renormalize: "!moe_top1_expert"
    routing_scale: 1 - (moe_eom ?? 0)
    capacity_rule: "moe_eval_capacity_token_fraction > 0 ? 'fraction' : 'balanced'"
    capacity: moe_eval_capacity_token_fraction
    renormalize_after_dropping: "!moe_normalize_gate_prob_before_dropping"
    second_expert: "moe_top1_expert ? 'all' : moe_second_expert_policy"
  defaults:
    max_source_positions: 1024
    max_target_positions: 1024
    activation_fn: relu
    moe_eval_capacity_token_fraction: 0.25
    moe_second_expert_policy: sampling
  unset:
    - adaptive_input
    - adaptive_softmax_cutoff
    - alibi
    - alternate_ffn_embed_dim
    - alternate_decoder_ffn_embed_dim
    - base_layers
    - char_inputs
    - cross_self_attention
    - layer_wise_attention
    - moe_cmr
    - no_cross_attention
    - no_token_positional_embeddings
    - scale_attn
    - scale_fc
    - scale_heads
    - scale_resids
    - use_stable_embedding
  require:
    encoder_embed_dim: it == decoder_embed_dim
    encoder_normalize_before: "!it == !decoder_normalize_before"
    decoder_normalize_before: "!it == !encoder_normalize_before"
    encoder_learned_pos: "!it == !decoder_learned_pos"
    decoder_learned_pos: "!it == !encoder_learned_pos"
  # The settings hold all of a training run's. Those that are named choose the dictionaries and their tags.
  inert:
    - "*"
    - arch
    - share_decoder_input_output_embed
    - task
    - source_lang
    - target_lang
    - langs
    - lang_tok_style
    - add_data_source_prefix_tags
    - add_ssl_task_tokens

# What the function that is registered for each `arch` supplies, apart from sizes that the tensors show.
presets:
  transformer: &base { encoder_attention_heads: 8, decoder_attention_heads: 8 }
  transformer_wmt_en_de: *base
  transformer_tiny: { encoder_attention_heads: 2, decoder_attention_heads: 2 }
  transformer_iwslt_de_en: { encoder_attention_heads: 4, decoder_attention_heads: 4 }
  transformer_wmt_en_de_big: &big { encoder_attention_heads: 16, decoder_attention_heads: 16 }
  transformer_vaswani_wmt_en_de_big: *big
  transformer_vaswani_wmt_en_fr_big: *big
  transformer_wmt_en_de_big_t2t:
    encoder_attention_heads: 16
    decoder_attention_heads: 16
    encoder_normalize_before: true
    decoder_normalize_before: true
  bart_large:
    encoder_attention_heads: 16
    decoder_attention_heads: 16
    encoder_learned_pos: true
    decoder_learned_pos: true
    activation_fn: gelu
    no_scale_embedding: true
    layernorm_embedding: true
    share_all_embeddings: true
  bart_base:
    encoder_attention_heads: 12
    decoder_attention_heads: 12
    encoder_learned_pos: true
    decoder_learned_pos: true
    activation_fn: gelu
    no_scale_embedding: true
    layernorm_embedding: true
    share_all_embeddings: true

tensors:
  decoder.embed_tokens: embedding
  encoder.embed_tokens: encoder.embedding
  encoder.embed_positions:
    { parts: [encoder.unused_positions, encoder.positions], only: positions == 'learned' }
  decoder.embed_positions: { parts: [unused_positions, positions], only: positions == 'learned' }
  encoder.layernorm_embedding: encoder.embedding_norm
  decoder.layernorm_embedding: embedding_norm
  "{s}.layers.{l}.self_attn_layer_norm": attention_norm
  "{s}.layers.{l}.self_attn.q_proj": attention.q
  "{s}.layers.{l}.self_attn.k_proj": attention.k
  "{s}.layers.{l}.self_attn.v_proj": attention.v
  "{s}.layers.{l}.self_attn.out_proj": attention.out
  "{s}.layers.{l}.encoder_attn_layer_norm": cross_norm
  "{s}.layers.{l}.encoder_attn.q_proj": cross.q
  "{s}.layers.{l}.encoder_attn.k_proj": cross.k
  "{s}.layers.{l}.encoder_attn.v_proj": cross.v
  "{s}.layers.{l}.encoder_attn.out_proj": cross.out
  "{s}.layers.{l}.final_layer_norm": mlp_norm
  "{s}.layers.{l}.fc1": mlp.up
  "{s}.layers.{l}.fc2": mlp.down
  "{s}.layers.{l}.moe_layer.gate.wg": router
  "{s}.layers.{l}.moe_layer.experts.{e}.fc1": experts.up
  "{s}.layers.{l}.moe_layer.experts.{e}.fc2": experts.down
  encoder.layer_norm: encoder.final_norm
  decoder.layer_norm: final_norm
  decoder.output_projection.weight: { parts: [head], parameter: weight }
  decoder.output_projection.bias: { parts: [head], parameter: bias, optional: true }

  # The names of 0.8 and before.
  "{s}.layers.{l}.self_attn.in_proj_{p}": { parts: [attention.q, attention.k, attention.v] }
  "{s}.layers.{l}.encoder_attn.in_proj_{p}": { parts: [cross.q, cross.k, cross.v] }
  "{s}.layers.{l}.layer_norms.0": attention_norm
  "{s}.layers.{l}.layer_norms.1":
    - { parts: [mlp_norm], only: stack == 'encoder' }
    - cross_norm
  "{s}.layers.{l}.layer_norms.2": { parts: [mlp_norm], only: stack == 'decoder' }
  decoder.embed_out: { parts: [head], parameter: weight }

leave_out:
  "*coder.version": cached buffer
  "*.embed_positions._float_tensor": cached buffer
  "*.embed_positions.weights": cached buffer
