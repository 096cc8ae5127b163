extends: m2m_100
model_type: nllb-moe
architecture: NllbMoeForConditionalGeneration
title: NLLB-MoE
spec: { top_k: 2, renormalize: true }

config:
  keys:
    num_experts: experts
    router_bias: router_bias
    batch_prioritized_routing: priority_routing
    second_expert_policy: second_expert
  read:
    sparse: >-
      join(each(encoder_layers, encoder_sparse_step > 0 && (l + 1) % encoder_sparse_step == 0),
        each(decoder_layers, decoder_sparse_step > 0 && (l + 1) % decoder_sparse_step == 0))
    routing_scale: 1 - moe_token_dropout
    capacity_rule: "moe_eval_capacity_token_fraction > 0 ? 'fraction' : expert_capacity == null ? 'balanced' : 'batch'"
    capacity: "moe_eval_capacity_token_fraction > 0 ? moe_eval_capacity_token_fraction : expert_capacity"
    renormalize_after_dropping: "!normalize_router_prob_before_dropping"
  write:
    encoder_sparse_step: (indices(slice(sparse, 0, encoder_layers))[0] ?? -1) + 1
    decoder_sparse_step: (indices(slice(sparse, encoder_layers, layers))[0] ?? -1) + 1
    moe_token_dropout: float(round(1 - routing_scale, 12))
    moe_eval_capacity_token_fraction: "float(capacity_rule == 'fraction' ? capacity : -1)"
    expert_capacity: "capacity_rule == 'batch' ? capacity : capacity_rule == 'balanced' ? null : omit"
    normalize_router_prob_before_dropping: "!renormalize_after_dropping"
  defaults:
    num_experts: 128
    encoder_sparse_step: 4
    decoder_sparse_step: 4
    moe_token_dropout: 0.2
    moe_eval_capacity_token_fraction: 1
  notices:
    transformers 5.27 sends this family's tokens to the wrong experts, so check a release before you rely on it: experts > 0
  inert: [router_dtype, router_ignore_padding_tokens, router_type]

tensors:
  model.{s}.layers.{l}.cross_attention_layer_norm: cross_norm
  model.{s}.layers.{l}.cross_attention.q_proj: cross.q
  model.{s}.layers.{l}.cross_attention.k_proj: cross.k
  model.{s}.layers.{l}.cross_attention.v_proj: cross.v
  model.{s}.layers.{l}.cross_attention.out_proj: cross.out
  model.{s}.layers.{l}.ff_layer_norm: mlp_norm
  model.{s}.layers.{l}.ffn.fc1: mlp.up
  model.{s}.layers.{l}.ffn.fc2: mlp.down
  model.{s}.layers.{l}.ffn.router.classifier: router
  model.{s}.layers.{l}.ffn.experts.expert_{e}.fc1: experts.up
  model.{s}.layers.{l}.ffn.experts.expert_{e}.fc2: experts.down
