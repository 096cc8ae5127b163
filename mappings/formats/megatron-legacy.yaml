# The GPT model from before Megatron-Core, with its nested dicts flattened. Only read.
# These are its last spellings; src/formats/megatron/dialect.ts has the older ones. Variable: checkpoint_version.
extends: megatron

tensors:
  language_model.embedding.word_embeddings:
    <<: &vocabulary { pad: padded_vocab, split: { axis: out, over: tp } }
    parts: [embedding]
  language_model.embedding.position_embeddings: positions
  # The last stage's copy of a tied embedding, in Megatron-LM and in NeMo.
  word_embeddings_for_head: { <<: *vocabulary, parts: [head], only: tied }
  word_embeddings: { <<: *vocabulary, parts: [head], only: tied }
  language_model.output_layer: { <<: *vocabulary, parts: [head] }
  language_model.encoder.final_norm: final_norm

  language_model.encoder.layers.{l}.input_norm: attention_norm
  language_model.encoder.layers.{l}.post_attention_norm: mlp_norm
  # The rows on a rank with a heads of size D are [a, 3, D], [a, D, 3] or [3, a, D].
  language_model.encoder.layers.{l}.self_attention.query_key_value:
    - <<: &qkv { parts: [attention.q, attention.k, attention.v], split: { axis: out, over: tp } }
      groups: kv_heads
      only: checkpoint_version >= 2
    - { <<: *qkv, interleave: true, only: checkpoint_version == 1 }
    - { <<: *qkv, split: { axis: out, over: tp, each_part: true }, only: checkpoint_version == 0 }
  language_model.encoder.layers.{l}.self_attention.dense:
    &out { parts: [attention.out], split: { axis: in, over: tp } }
  language_model.encoder.layers.{l}.mlp.dense_h_to_4h:
    &fc1 { parts: [mlp.gate, mlp.up], split: { axis: out, over: tp, each_part: true } }
  language_model.encoder.layers.{l}.mlp.dense_4h_to_h:
    &fc2 { parts: [mlp.down], split: { axis: in, over: tp } }

  # The same model around Transformer Engine's TransformerLayer.
  language_model.encoder.layers.{l}.self_attention.layernorm_qkv.layer_norm_{p}: attention_norm
  language_model.encoder.layers.{l}.self_attention.layernorm_qkv: { <<: *qkv, groups: kv_heads }
  language_model.encoder.layers.{l}.self_attention.proj: *out
  language_model.encoder.layers.{l}.layernorm_mlp.layer_norm_{p}: mlp_norm
  language_model.encoder.layers.{l}.layernorm_mlp.fc1_{p}: *fc1
  language_model.encoder.layers.{l}.layernorm_mlp.fc2_{p}: *fc2

leave_out:
  lr_scheduler: optimizer state
  "*_rng_state": RNG state
  rng_tracker_states: RNG state
