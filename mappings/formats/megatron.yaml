# Megatron-Core's GPTModel, in `torch_dist` and in per-rank `torch` files.
# Variables: dist (torch_dist), te (Transformer Engine), expert_form, padded_vocab, splits_latents, pp.
# The first rule for a role whose `when` holds is written. All of them are read.

# The inner layer has been renamed, and torch_dist keeps the old name.
mtp_names:
  replace: decoder.layers.{l}.
  with:
    mtp.layers.{m}.mtp_model_layer.: "!dist"
    mtp.layers.{m}.transformer_layer.: dist

tensors:
  embedding.word_embeddings:
    - { parts: [embedding], pad: padded_vocab, split: { axis: out, over: tp } }
    - {
        parts: [mtp.embedding],
        pad: padded_vocab,
        split: { axis: out, over: tp },
        only: pp > 1 && l == layers && !dist,
      }
  embedding.position_embeddings: positions
  output_layer: { parts: [head], pad: padded_vocab, split: { axis: out, over: tp } }
  decoder.final_layernorm: final_norm

  # Transformer Engine folds a norm into the linear layer behind it, and torch_dist renames local norms to match.
  # Before experts there is no such layer, but the local model renames that norm all the same.
  decoder.layers.{l}.self_attention.linear_qkv.layer_norm_{p}:
    { parts: [attention_norm], when: (te || dist) && !latent_attention }
  decoder.layers.{l}.input_layernorm: attention_norm
  decoder.layers.{l}.mlp.linear_fc1.layer_norm_{p}:
    { parts: [mlp_norm], when: "te ? !is_sparse : dist && !latent_attention" }
  decoder.layers.{l}.pre_mlp_layernorm: mlp_norm

  decoder.layers.{l}.self_attention.linear_qkv:
    parts: [attention.q, attention.k, attention.v]
    groups: kv_heads
    split: { axis: out, over: tp }
    only: "!latent_attention"

  decoder.layers.{l}.self_attention.linear_q_proj:
    { parts: [attention.q], split: { axis: out, over: tp }, only: latent_attention }
  decoder.layers.{l}.self_attention.linear_q_down_proj:
    - { parts: [attention.q_down], split: { axis: out, over: tp }, only: splits_latents }
    - { parts: [attention.q_down], only: "!splits_latents" }
  decoder.layers.{l}.self_attention.linear_kv_down_proj:
    - { parts: [attention.kv_down], split: { axis: out, over: tp }, only: splits_latents }
    - { parts: [attention.kv_down], only: "!splits_latents" }
  decoder.layers.{l}.self_attention.linear_q_up_proj:
    { parts: [attention.q_up], split: { axis: out, over: tp } }
  decoder.layers.{l}.self_attention.linear_kv_up_proj:
    { parts: [attention.kv_up], split: { axis: out, over: tp } }
  decoder.layers.{l}.self_attention.linear_q_up_proj.layer_norm_{p}:
    { parts: [attention.q_norm], when: te, only: latent_attention }
  decoder.layers.{l}.self_attention.linear_kv_up_proj.layer_norm_{p}: { parts: [attention.kv_norm], when: te }
  decoder.layers.{l}.self_attention.kv_layernorm: attention.kv_norm

  decoder.layers.{l}.self_attention.q_layernorm: attention.q_norm
  decoder.layers.{l}.self_attention.k_layernorm: attention.k_norm
  decoder.layers.{l}.self_attention.linear_proj: { parts: [attention.out], split: { axis: in, over: tp } }
  decoder.layers.{l}.self_attention.core_attention.softmax_offset:
    { parts: [attention.sinks], parameter: weight, split: { axis: out, over: tp } }

  # These two are Megatron-Bridge's.
  decoder.layers.{l}.self_attention.linear_proj.post_layernorm: attention_post_norm
  decoder.layers.{l}.mlp.linear_fc2.post_layernorm: mlp_post_norm

  decoder.layers.{l}.mlp.linear_fc1:
    { parts: [mlp.gate, mlp.up], split: { axis: out, over: tp, each_part: true } }
  decoder.layers.{l}.mlp.linear_fc2: { parts: [mlp.down], split: { axis: in, over: tp } }
  decoder.layers.{l}.mlp.router: router
  decoder.layers.{l}.mlp.router.expert_bias: { parts: [choice_bias], parameter: weight }
  decoder.layers.{l}.mlp.shared_experts.linear_fc1:
    { parts: [shared.gate, shared.up], split: { axis: out, over: tp, each_part: true } }
  decoder.layers.{l}.mlp.shared_experts.linear_fc2: { parts: [shared.down], split: { axis: in, over: tp } }
  decoder.layers.{l}.mlp.shared_experts.gate_weight: { parts: [shared_gate], parameter: weight }

  mtp.layers.{m}.enorm: mtp.embedding_norm
  mtp.layers.{m}.hnorm: mtp.hidden_norm
  mtp.layers.{m}.eh_proj: { parts: [mtp.projection], split: { axis: out, over: tp } }
  mtp.layers.{m}.final_layernorm: mtp.final_norm

  # torch_dist stacks the experts, whichever class holds them.
  decoder.layers.{l}.mlp.experts.experts.linear_fc1:
    <<: &expert_fc1 { parts: [experts.gate, experts.up], split: { axis: out, over: etp, each_part: true } }
    when: dist
  decoder.layers.{l}.mlp.experts.experts.linear_fc2:
    <<: &expert_fc2 { parts: [experts.down], split: { axis: in, over: etp } }
    when: dist

  # TEGroupedMLP, with a parameter for each expert or a single one.
  decoder.layers.{l}.mlp.experts.linear_fc1.{p}{e}: { <<: *expert_fc1, when: expert_form == 'grouped' }
  decoder.layers.{l}.mlp.experts.linear_fc2.{p}{e}: { <<: *expert_fc2, when: expert_form == 'grouped' }
  decoder.layers.{l}.mlp.experts.linear_fc1:
    { <<: *expert_fc1, when: expert_form == 'single', flat: [-1, hidden] }
  decoder.layers.{l}.mlp.experts.linear_fc2:
    <<: *expert_fc2
    when: expert_form == 'single'
    flat: [-1, expert_width / etp]

  # SequentialMLP. Every role is taken by here, so the rules after these two are only read.
  decoder.layers.{l}.mlp.experts.local_experts.{e}.linear_fc1: *expert_fc1
  decoder.layers.{l}.mlp.experts.local_experts.{e}.linear_fc2: *expert_fc2

  # GroupedMLP, up to 0.16. It declares matrices, but the data are stacks of transposed experts.
  decoder.layers.{l}.mlp.experts.weight1:
    { <<: *expert_fc1, parameter: weight, transpose: true, flat: [hidden, -1] }
  decoder.layers.{l}.mlp.experts.weight2:
    { <<: *expert_fc2, parameter: weight, transpose: true, flat: [-1, hidden] }

  # torch_dist with `singleton_local_shards`: a key for each expert, and gate and up apart.
  decoder.layers.{l}.mlp.linear_fc1.{p}_w: mlp.gate
  decoder.layers.{l}.mlp.linear_fc1.{p}_v: mlp.up
  decoder.layers.{l}.mlp.shared_experts.linear_fc1.{p}_w: shared.gate
  decoder.layers.{l}.mlp.shared_experts.linear_fc1.{p}_v: shared.up
  decoder.layers.{l}.mlp.experts.experts.{e}.linear_fc1.{p}_w: experts.gate
  decoder.layers.{l}.mlp.experts.experts.{e}.linear_fc1.{p}_v: experts.up
  decoder.layers.{l}.mlp.experts.experts.{e}.linear_fc2: experts.down

# Entries without data that a load asks for, wherever the named role exists.
# A spare one is harmless in torch_dist, so there both implementations' are written.
markers:
  decoder.layers.{l}.self_attention.core_attention._extra_state: { beside: attention.out, when: te || dist }
  decoder.layers.{l}.self_attention.linear_qkv._extra_state: { beside: attention.k }
  decoder.layers.{l}.input_layernorm._extra_state: { beside: attention.kv_up, when: te || dist }
  decoder.layers.{l}.self_attention.linear_q_proj._extra_state:
    { beside: attention.q, when: latent_attention }
  decoder.layers.{l}.self_attention.linear_q_down_proj._extra_state: { beside: attention.q_down }
  decoder.layers.{l}.self_attention.linear_q_up_proj._extra_state: { beside: attention.q_up }
  decoder.layers.{l}.self_attention.linear_kv_down_proj._extra_state: { beside: attention.kv_down }
  decoder.layers.{l}.self_attention.linear_kv_up_proj._extra_state: { beside: attention.kv_up }
  decoder.layers.{l}.self_attention.linear_proj.post_layernorm._extra_state:
    { beside: attention_post_norm, when: te || dist }
  decoder.layers.{l}.mlp.linear_fc2.post_layernorm._extra_state: { beside: mlp_post_norm, when: te || dist }
  decoder.layers.{l}.mlp.shared_experts.linear_fc1._extra_state: { beside: shared.up }
  decoder.layers.{l}.mlp.shared_experts.linear_fc2._extra_state: { beside: shared.down }
  decoder.layers.{l}.self_attention.linear_proj._extra_state: { beside: attention.out }
  decoder.layers.{l}.self_attention.q_layernorm._extra_state: { beside: attention.k_norm, when: te || dist }
  decoder.layers.{l}.self_attention.k_layernorm._extra_state: { beside: attention.k_norm, when: te || dist }
  decoder.layers.{l}.pre_mlp_layernorm._extra_state: { beside: router, when: te || dist }
  decoder.layers.{l}.mlp.linear_fc1._extra_state: { beside: mlp.up }
  decoder.layers.{l}.mlp.linear_fc2._extra_state: { beside: mlp.down }
  decoder.layers.{l}.mlp.experts.experts.linear_fc1._extra_state: { beside: experts.up, when: dist }
  decoder.layers.{l}.mlp.experts.experts.linear_fc2._extra_state: { beside: experts.down, when: dist }
  decoder.layers.{l}.mlp.experts.linear_fc1._extra_state: &grouped
    beside: router
    when: "!dist && expert_form != 'sequential'"
  decoder.layers.{l}.mlp.experts.linear_fc2._extra_state: *grouped
  decoder.layers.{l}.mlp.experts.local_experts.{e}.linear_fc1._extra_state: &sequential
    beside: experts.up
    when: "!dist && expert_form == 'sequential'"
  decoder.layers.{l}.mlp.experts.local_experts.{e}.linear_fc2._extra_state: *sequential
  mtp.layers.{m}.enorm._extra_state: { beside: mtp.embedding_norm, when: te || dist }
  mtp.layers.{m}.hnorm._extra_state: { beside: mtp.hidden_norm, when: te || dist }
  mtp.layers.{m}.eh_proj._extra_state: { beside: mtp.projection }
  mtp.layers.{m}.final_layernorm._extra_state: { beside: mtp.final_norm, when: te || dist }
  decoder.final_layernorm._extra_state: { beside: final_norm, when: te || dist }
  output_layer._extra_state: { beside: head, when: "!dist" }

leave_out:
  optimizer*: optimizer state
  chained_*.optimizer*: optimizer state
  opt_param_scheduler*: optimizer state
  "*_quantizer._amax": calibration range
  "*_quantizer._global_amax": calibration range
  rng_state*: RNG state
  rerun_state_machine*: training state
  "*._extra_state*": extra state
  "*.rotary_pos_emb.inv_freq": cached buffer
  rotary_pos_emb.inv_freq: cached buffer
