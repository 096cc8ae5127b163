# Text models within multimodal wrappers, by the model_type of the nested config. One of a known family needs no entry,
# unless its config is sparse: transformers 4 saves a nested config without the keys that have their class's default.
# `family` is given where it has another name, and `in` lists the wrappers that imply this type.
wrapped:
  llama:
    in: [llava, llava_next, llava_next_video, vipllava, video_llava, idefics3, smolvlm]
    defaults:
      {
        vocab_size: 32000,
        hidden_size: 4096,
        intermediate_size: 11008,
        num_hidden_layers: 32,
        num_attention_heads: 32,
      }
  mistral:
    in: [mistral3, idefics2]
    defaults:
      {
        vocab_size: 32000,
        hidden_size: 4096,
        intermediate_size: 14336,
        num_hidden_layers: 32,
        num_attention_heads: 32,
      }
  qwen2:
    in: [llava_onevision, internvl, qwen2_audio]
    defaults:
      &qwen {
        vocab_size: 151936,
        hidden_size: 4096,
        intermediate_size: 22016,
        num_hidden_layers: 32,
        num_attention_heads: 32,
      }
  qwen3:
    defaults: *qwen
  gemma3_text:
    in: [gemma3]
    defaults: { hidden_size: 2304, intermediate_size: 9216, num_hidden_layers: 26 }

  # Their multimodal RoPE is plain RoPE on text.
  qwen2_vl_text:
    family: qwen2
    in: [qwen2_vl]
    defaults: &qwen-vl
      vocab_size: 152064
      hidden_size: 8192
      intermediate_size: 29568
      num_hidden_layers: 80
      num_attention_heads: 64
      num_key_value_heads: 8
      max_window_layers: 80
      rms_norm_eps: 1.0e-5
      rope_theta: 1000000
  qwen2_5_vl_text: { family: qwen2, in: [qwen2_5_vl], defaults: *qwen-vl }
  qwen3_vl_text:
    family: qwen3
    in: [qwen3_vl]
    defaults: { <<: *qwen, max_position_embeddings: 128000, rope_theta: 500000 }
