extends: from-fairseq
model_type: bart
architecture: BartForConditionalGeneration
title: BART
spec: { norm_after: true, embedding_norm: true, positions: learned, position_offset: 2, head_bias: true }

config:
  defaults: { activation_function: gelu, scale_embedding: false }
  # An early class served several families by these. Today's ignores them.
  inert:
    - add_bias_logits
    - add_final_layer_norm
    - extra_pos_embeddings
    - normalize_before
    - normalize_embedding
    - static_position_embeddings

tensors:
  model.encoder.embed_positions: { parts: [encoder.unused_positions, encoder.positions] }
  model.decoder.embed_positions: { parts: [unused_positions, positions] }
  lm_head: []
  lm_head.weight: { parts: [head], parameter: weight }
  final_logits_bias: { parts: [head], parameter: bias, as_row: true, optional: true }
