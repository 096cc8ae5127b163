# RoPE and its scalings. The rules use transformers 4's keys; `rope_parameters` is translated to them first.
extends: transformers
spec: { positions: rope }

config:
  keys:
    max_position_embeddings: context
    rope_theta: rope_base
    rope_scaling.low_freq_factor: rope_low_frequency_factor
    rope_scaling.high_freq_factor: rope_high_frequency_factor
  read:
    rope_scaling: "rope_scaling.rope_type ?? 'none'"
    rope_original_context: >-
      original_max_position_embeddings ?? rope_scaling.original_max_position_embeddings ?? model.context
    rope_factor: >-
      rope_scaling.factor ?? (model.rope_scaling == 'yarn'
        ? model.context / rope_scaling.original_max_position_embeddings : null)
    rope_beta_fast: rope_scaling.beta_fast || 32
    rope_beta_slow: rope_scaling.beta_slow || 1
    rope_truncate: rope_scaling.truncate ?? true
    rope_short_factors: rope_scaling.short_factor
    rope_long_factors: rope_scaling.long_factor
    rope_attention_factor: >-
      rope_scaling.attention_factor ?? (model.rope_scaling == 'longrope'
        ? longrope_mscale(rope_scaling.factor ?? model.context / model.rope_original_context, model.rope_original_context)
        : rope_scaling.mscale && rope_scaling.mscale_all_dim
        ? yarn_mscale(model.rope_factor, rope_scaling.mscale)
          / yarn_mscale(model.rope_factor, rope_scaling.mscale_all_dim)
        : yarn_mscale(model.rope_factor, 1))
  write:
    rope_scaling.rope_type: "rope_scaling == 'none' ? omit : rope_scaling"
    rope_scaling.factor: >-
      rope_scaling == 'none' ? omit : float(rope_scaling == 'longrope' ? context / rope_original_context : rope_factor)
    rope_scaling.short_factor: "rope_scaling == 'longrope' ? float(rope_short_factors) : omit"
    rope_scaling.long_factor: "rope_scaling == 'longrope' ? float(rope_long_factors) : omit"
    rope_scaling.original_max_position_embeddings: rope_original_context || omit
    rope_scaling.beta_fast: "rope_scaling == 'yarn' && rope_beta_fast != 32 ? float(rope_beta_fast) : omit"
    rope_scaling.beta_slow: "rope_scaling == 'yarn' && rope_beta_slow != 1 ? float(rope_beta_slow) : omit"
    rope_scaling.truncate: "rope_scaling == 'yarn' && !rope_truncate ? false : omit"
    rope_scaling.attention_factor: >-
      rope_attention_factor == 0 || near(rope_attention_factor, rope_scaling == 'yarn' ? yarn_mscale(rope_factor, 1)
        : longrope_mscale(context / rope_original_context, rope_original_context)) ? omit : float(rope_attention_factor)
  unset: [rope_scaling.short_mscale, rope_scaling.long_mscale]
  defaults: { rope_theta: 10000 }

leave_out:
  "*.rotary_emb.inv_freq": cached buffer
  "*.rotary_emb.cos_cached": cached buffer
  "*.rotary_emb.sin_cached": cached buffer
