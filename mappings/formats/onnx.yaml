# The initializers of an ONNX graph. Matrices stay [out, in], which Gemm takes as they are, and experts are stacked.
tensors:
  embedding: embedding
  positions: positions
  layers.{l}.attention_norm: attention_norm
  layers.{l}.attention.q: attention.q
  layers.{l}.attention.k: attention.k
  layers.{l}.attention.v: attention.v
  layers.{l}.attention.q_norm: attention.q_norm
  layers.{l}.attention.k_norm: attention.k_norm
  layers.{l}.attention.out: attention.out
  layers.{l}.mlp_norm: mlp_norm
  layers.{l}.mlp.gate: mlp.gate
  layers.{l}.mlp.up: mlp.up
  layers.{l}.mlp.down: mlp.down
  layers.{l}.router: router
  layers.{l}.experts.gate: experts.gate
  layers.{l}.experts.up: experts.up
  layers.{l}.experts.down: experts.down
  final_norm: final_norm
  head: head
