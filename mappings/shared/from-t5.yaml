# T5 and its descendants, apart from their feed-forward blocks.
extends: encoder-decoder
spec: { norm: rms, positions: relative, attention_scale: 1 }

config:
  keys:
    num_heads: heads
    d_kv: head_dim
    d_ff: mlp_width
    layer_norm_epsilon: norm_epsilon
    relative_attention_num_buckets: relative_buckets
    relative_attention_max_distance: relative_distance
  read:
    layers: num_layers + (num_decoder_layers ?? num_layers)
    encoder_layers: "is_encoder_decoder == false ? -1 : num_layers"
    kv_heads: num_heads
    context: n_positions ?? 512 # Only a habit: relative positions have no end.
  write:
    num_layers: encoder_layers
    num_decoder_layers: layers - encoder_layers
    n_positions: "context == 512 ? omit : context"
  defaults:
    {
      d_kv: 64,
      layer_norm_epsilon: 1.0e-6,
      relative_attention_num_buckets: 32,
      relative_attention_max_distance: 128,
    }

tensors:
  shared: { parts: [embedding], spare: "!shared_embedding" }
  decoder.embed_tokens: embedding
  encoder.embed_tokens: encoder.embedding
  "{s}.block.{l}.layer.0.layer_norm": attention_norm
  "{s}.block.{l}.layer.0.SelfAttention.q": attention.q
  "{s}.block.{l}.layer.0.SelfAttention.k": attention.k
  "{s}.block.{l}.layer.0.SelfAttention.v": attention.v
  "{s}.block.{l}.layer.0.SelfAttention.relative_attention_bias": attention.relative_bias
  "{s}.block.{l}.layer.0.SelfAttention.o": attention.out
  decoder.block.{l}.layer.1.layer_norm: cross_norm
  decoder.block.{l}.layer.1.EncDecAttention.q: cross.q
  decoder.block.{l}.layer.1.EncDecAttention.k: cross.k
  decoder.block.{l}.layer.1.EncDecAttention.v: cross.v
  decoder.block.{l}.layer.1.EncDecAttention.o: cross.out
  encoder.block.{l}.layer.1.layer_norm: { parts: [mlp_norm], only: stack == 'encoder' }
  decoder.block.{l}.layer.2.layer_norm: { parts: [mlp_norm], only: stack == 'decoder' }
  encoder.final_layer_norm: encoder.final_norm
  decoder.final_layer_norm: final_norm

leave_out:
  "*.EncDecAttention.relative_attention_bias.weight": unused by transformers
