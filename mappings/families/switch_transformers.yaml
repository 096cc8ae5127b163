extends: from-t5
model_type: switch_transformers
architecture: SwitchTransformersForConditionalGeneration
title: Switch Transformers
spec: { top_k: 1, capacity_rule: sequence }

config:
  keys:
    num_experts: experts
    router_bias: router_bias
    dense_act_fn: { field: activation, values: { gelu_new: gelu_tanh } }
  read:
    shared_embedding: tie_word_embeddings
    head_scale: "tie_word_embeddings ? 1 / sqrt(d_model) : 1"
    expert_width: d_ff
    capacity: expert_capacity
    sparse: >-
      join(switch_layers(num_layers, encoder_sparse_step ?? floor(num_layers / max(1, num_sparse_encoder_layers))),
        switch_layers(model.layers - num_layers,
          decoder_sparse_step ?? floor((model.layers - num_layers) / max(1, num_sparse_decoder_layers))))
  write:
    d_ff: mlp_width || expert_width
    expert_capacity: capacity
    encoder_sparse_step: switch_step(slice(sparse, 0, encoder_layers))
    decoder_sparse_step: switch_step(slice(sparse, encoder_layers, layers))
  defaults:
    {
      num_experts: 8,
      expert_capacity: 64,
      dense_act_fn: relu,
      num_sparse_encoder_layers: 3,
      num_sparse_decoder_layers: 3,
    }
  inert:
    - add_router_probs
    - batch_prioritized_routing
    - feed_forward_proj
    - is_gated_act
    - num_selected_experts
    - router_dtype
    - router_ignore_padding_tokens
    - router_type
  limits:
    Without experts, a model is of the family t5: experts == 0

tensors:
  encoder.block.{l}.layer.1.mlp.wi: { parts: [mlp.up], only: stack == 'encoder' }
  decoder.block.{l}.layer.2.mlp.wi: { parts: [mlp.up], only: stack == 'decoder' }
  encoder.block.{l}.layer.1.mlp.wo: { parts: [mlp.down], only: stack == 'encoder' }
  decoder.block.{l}.layer.2.mlp.wo: { parts: [mlp.down], only: stack == 'decoder' }
  encoder.block.{l}.layer.1.mlp.router.classifier: { parts: [router], only: stack == 'encoder' }
  decoder.block.{l}.layer.2.mlp.router.classifier: { parts: [router], only: stack == 'decoder' }
  encoder.block.{l}.layer.1.mlp.experts.expert_{e}.wi: { parts: [experts.up], only: stack == 'encoder' }
  decoder.block.{l}.layer.2.mlp.experts.expert_{e}.wi: { parts: [experts.up], only: stack == 'decoder' }
  encoder.block.{l}.layer.1.mlp.experts.expert_{e}.wo: { parts: [experts.down], only: stack == 'encoder' }
  decoder.block.{l}.layer.2.mlp.experts.expert_{e}.wo: { parts: [experts.down], only: stack == 'decoder' }
