# DeepSeek-V3's experts and multi-token prediction, which other families have taken over.
extends: llama-moe
spec: { router_score: sigmoid, choice_bias: true, group_rating: 2 }

config:
  keys:
    n_routed_experts: experts
    moe_intermediate_size: expert_width
    routed_scaling_factor: routing_scale
    num_nextn_predict_layers: mtp_layers
  aliases:
    n_routed_experts: [num_local_experts]
    num_nextn_predict_layers: [num_mtp_layers]
  read:
    sparse: each(model.layers, l >= first_k_dense_replace)
    # Keeping every group is the same as having none.
    expert_groups: "n_group == topk_group ? 1 : n_group"
    top_groups: topk_group
    shared_width: n_shared_experts * moe_intermediate_size
  write:
    first_k_dense_replace: indices(sparse)[0] ?? layers
    n_group: expert_groups || 1
    topk_group: top_groups || 1
    n_shared_experts: "experts ? ceil(shared_width / expert_width) : 1"
  defaults: { n_shared_experts: 1, norm_topk_prob: true }
  require:
    scoring_func: it == 'sigmoid'
    topk_method: it == 'noaux_tc'
    moe_layer_freq: it == 1
  inert: [aux_loss_alpha, seq_aux, ep_size]
  limits:
    This family always has a shared expert: experts > 0 && shared_width == 0

tensors:
  model.layers.{l}.mlp.gate.e_score_correction_bias: { parts: [choice_bias], parameter: weight }
  model.layers.{l}.mlp.shared_experts.gate_proj: shared.gate
  model.layers.{l}.mlp.shared_experts.up_proj: shared.up
  model.layers.{l}.mlp.shared_experts.down_proj: shared.down

  # These layers follow the others, and repeat the embedding and the head.
  model.layers.{l}.embed_tokens: mtp.embedding
  model.layers.{l}.enorm: mtp.embedding_norm
  model.layers.{l}.hnorm: mtp.hidden_norm
  model.layers.{l}.eh_proj: mtp.projection
  model.layers.{l}.shared_head.norm: mtp.final_norm
  model.layers.{l}.shared_head.head: mtp.head
