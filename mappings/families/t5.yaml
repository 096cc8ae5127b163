extends: from-t5
model_type: t5
architecture: T5ForConditionalGeneration
title: T5 and flan-T5
spec: { shared_embedding: true }

config:
  read:
    # transformers 4 scales the input of a tied head. 5 calls every head tied, and has a key for the scale.
    head_scale: "(scale_decoder_outputs ?? tie_word_embeddings) ? 1 / sqrt(d_model) : 1"
    gated: is_gated_act ?? !has(['relu', 'gelu', 'gelu_new', 'silu'], feed_forward_proj)
    activation: >-
      has(['gelu_new', 'gelu_pytorch_tanh'], dense_act_fn) ? 'gelu_tanh' : dense_act_fn
        ?? (has(['gated-gelu', 'gated-gelu_new', 'gelu_new'], feed_forward_proj) ? 'gelu_tanh'
          : feed_forward_proj == 'gated-silu' ? 'silu' : feed_forward_proj == 'gated-relu' ? 'relu' : feed_forward_proj)
  write:
    scale_decoder_outputs: head_scale != 1
    feed_forward_proj: "(gated ? 'gated-' : '') + (activation != 'gelu_tanh' ? activation : gated ? 'gelu' : 'gelu_new')"
    dense_act_fn: "activation == 'gelu_tanh' ? 'gelu_new' : activation"
    is_gated_act: gated
  defaults: { feed_forward_proj: relu }

tensors:
  encoder.block.{l}.layer.1.DenseReluDense.wi: { parts: [mlp.up], only: stack == 'encoder' && !gated }
  decoder.block.{l}.layer.2.DenseReluDense.wi: { parts: [mlp.up], only: stack == 'decoder' && !gated }
  encoder.block.{l}.layer.1.DenseReluDense.wi_0: { parts: [mlp.gate], only: stack == 'encoder' }
  decoder.block.{l}.layer.2.DenseReluDense.wi_0: { parts: [mlp.gate], only: stack == 'decoder' }
  encoder.block.{l}.layer.1.DenseReluDense.wi_1: { parts: [mlp.up], only: stack == 'encoder' && gated }
  decoder.block.{l}.layer.2.DenseReluDense.wi_1: { parts: [mlp.up], only: stack == 'decoder' && gated }
  encoder.block.{l}.layer.1.DenseReluDense.wo: { parts: [mlp.down], only: stack == 'encoder' }
  decoder.block.{l}.layer.2.DenseReluDense.wo: { parts: [mlp.down], only: stack == 'decoder' }
  lm_head: { parts: [head], unties: head_scale == 1 }
