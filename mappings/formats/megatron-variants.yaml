# Further names for Megatron-Core's GPTModel, from Megatron-FSDP and from Intel Gaudi's fork. Only read.
# Variable: moe_permuted_weights.
extends: megatron

mtp_names:
  replace: decoder.layers.{l}.
  with:
    mtp.layers.{m}.mtp_model_layer.: true
    mtp.layers.{m}.transformer_layer.: true

tensors:
  # fsdp_dtensor holds whole tensors under the modules' own paths, with gate and up apart.
  decoder.layers.{l}.mlp.experts.linear_fc1.{p}{e}_w: { parts: [experts.gate], when: false }
  decoder.layers.{l}.mlp.experts.linear_fc1.{p}{e}_v: { parts: [experts.up], when: false }
  decoder.layers.{l}.mlp.experts.local_experts.{e}.linear_fc1.{p}_w: { parts: [experts.gate], when: false }
  decoder.layers.{l}.mlp.experts.local_experts.{e}.linear_fc1.{p}_v: { parts: [experts.up], when: false }

  # IntelDynamicMLP. Its matrices are [in, out] unless they are "permuted", and fc11 and fc12 are fc1 unfused.
  decoder.layers.{l}.mlp.experts.local_expert_{E}_linear_fc1_{p}: &fc1
    - &both
      parts: [experts.gate, experts.up]
      split: { axis: out, over: etp, each_part: true }
      only: moe_permuted_weights
      when: false
    - { <<: [&turned { transpose: true, only: "!moe_permuted_weights" }, *both] }
  decoder.layers.{l}.mlp.experts.local_expert_{E}_linear_fc11_{p}: &fc11
    - { <<: *both, parts: [experts.gate] }
    - { <<: [*turned, *both], parts: [experts.gate] }
  decoder.layers.{l}.mlp.experts.local_expert_{E}_linear_fc12_{p}: &fc12
    - { <<: *both, parts: [experts.up] }
    - { <<: [*turned, *both], parts: [experts.up] }
  decoder.layers.{l}.mlp.experts.local_expert_{E}_linear_fc2_{p}: &fc2
    - { <<: *both, parts: [experts.down], split: { axis: in, over: etp } }
    - { <<: [*turned, *both], parts: [experts.down], split: { axis: in, over: etp } }
  # The same in torch_dist.
  decoder.layers.{l}.mlp.experts.experts.linear_fc1_{p}: *fc1
  decoder.layers.{l}.mlp.experts.experts.linear_fc11_{p}: *fc11
  decoder.layers.{l}.mlp.experts.experts.linear_fc12_{p}: *fc12
  decoder.layers.{l}.mlp.experts.experts.linear_fc2_{p}: *fc2

leave_out:
  "*.router.capacity_bins.*": capacity bins (kept in capacity_bins.pt)
