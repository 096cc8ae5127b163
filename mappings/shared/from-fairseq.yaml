# The encoder-decoders that came from fairseq, and kept its names.
extends: encoder-decoder
spec: { norm: layer, norm_epsilon: 1.0e-5, qkv_bias: true, out_bias: true, mlp_bias: true }

config:
  keys:
    decoder_attention_heads: heads
    encoder_attention_heads: encoder_heads
    max_position_embeddings: context
    activation_function:
      field: activation
      values:
        { gelu_new: gelu_tanh, gelu_pytorch_tanh: gelu_tanh, gelu_fast: gelu_tanh, silu: silu, swish: silu }
  read:
    layers: encoder_layers + decoder_layers
    encoder_layers: "is_encoder_decoder == false ? -1 : encoder_layers"
    shared_embedding: tie_word_embeddings
    embedding_scale: "scale_embedding ? sqrt(d_model) : 1"
    kv_heads: decoder_attention_heads
    head_dim: d_model / decoder_attention_heads
    position_offset: pad_token_id + 1
    mlp_width: decoder_ffn_dim
    expert_width: decoder_ffn_dim
    encoder_width: "encoder_ffn_dim == decoder_ffn_dim ? 0 : encoder_ffn_dim"
  write:
    encoder_layers: encoder_layers
    decoder_layers: layers - encoder_layers
    scale_embedding: embedding_scale != 1
    pad_token_id: "positions == 'sinusoid' ? position_offset - 1 : omit"
    decoder_ffn_dim: mlp_width || expert_width
    encoder_ffn_dim: encoder_width || mlp_width || expert_width
  defaults:
    { max_position_embeddings: 1024, activation_function: relu, scale_embedding: true, pad_token_id: 1 }
  inert: [num_hidden_layers]

prefix: model.
tensors:
  model.shared: { parts: [embedding], spare: "!shared_embedding" }
  model.decoder.embed_tokens: embedding
  model.encoder.embed_tokens: encoder.embedding
  model.encoder.layernorm_embedding: encoder.embedding_norm
  model.decoder.layernorm_embedding: embedding_norm
  model.{s}.layers.{l}.self_attn_layer_norm: attention_norm
  model.{s}.layers.{l}.self_attn.q_proj: attention.q
  model.{s}.layers.{l}.self_attn.k_proj: attention.k
  model.{s}.layers.{l}.self_attn.v_proj: attention.v
  model.{s}.layers.{l}.self_attn.out_proj: attention.out
  model.{s}.layers.{l}.encoder_attn_layer_norm: cross_norm
  model.{s}.layers.{l}.encoder_attn.q_proj: cross.q
  model.{s}.layers.{l}.encoder_attn.k_proj: cross.k
  model.{s}.layers.{l}.encoder_attn.v_proj: cross.v
  model.{s}.layers.{l}.encoder_attn.out_proj: cross.out
  model.{s}.layers.{l}.final_layer_norm: mlp_norm
  model.{s}.layers.{l}.fc1: mlp.up
  model.{s}.layers.{l}.fc2: mlp.down
  model.encoder.layer_norm: encoder.final_norm
  model.decoder.layer_norm: final_norm

leave_out:
  "*coder.version": cached buffer
  "*.embed_positions.weights": cached buffer
  "*.embed_positions._float_tensor": cached buffer
