# The largest released model of each family: its published parameter count in billions, the sizes in which its config
# differs from transformers' defaults, how it is stored, and a layout that it is trained at.
Llama-3.1-405B:
  billions: 405.9
  layout: --tp 8 --pp 16 --first-stage-layers 7 --last-stage-layers 7
  config:
    model_type: llama
    num_hidden_layers: 126
    hidden_size: 16384
    intermediate_size: 53248
    num_attention_heads: 128
    num_key_value_heads: 8
    vocab_size: 128256
    max_position_embeddings: 131072
    rope_theta: 500000.0
    rope_scaling:
      {
        rope_type: llama3,
        factor: 8.0,
        low_freq_factor: 1.0,
        high_freq_factor: 4.0,
        original_max_position_embeddings: 8192,
      }

Mistral-7B-v0.1: { billions: 7.2, layout: --tp 2 --pp 2, config: { model_type: mistral } }

Mixtral-8x22B:
  billions: 140.6
  layout: --tp 2 --pp 8 --vpp 7 --ep 8 --etp 1
  config:
    {
      model_type: mixtral,
      num_hidden_layers: 56,
      hidden_size: 6144,
      intermediate_size: 16384,
      num_attention_heads: 48,
    }

Qwen2.5-72B:
  billions: 72.7
  layout: --tp 8 --pp 4
  config:
    model_type: qwen2
    num_hidden_layers: 80
    hidden_size: 8192
    intermediate_size: 29568
    num_attention_heads: 64
    num_key_value_heads: 8
    vocab_size: 152064

Qwen2-57B-A14B:
  billions: 57.4
  layout: --tp 2 --pp 4 --ep 4
  config:
    model_type: qwen2_moe
    num_hidden_layers: 28
    hidden_size: 3584
    num_attention_heads: 28
    num_key_value_heads: 4
    num_experts: 64
    num_experts_per_tok: 8
    moe_intermediate_size: 2560
    shared_expert_intermediate_size: 20480

Qwen3-32B:
  billions: 32.8
  layout: --tp 8 --pp 2
  config:
    model_type: qwen3
    num_hidden_layers: 64
    hidden_size: 5120
    intermediate_size: 25600
    num_attention_heads: 64
    num_key_value_heads: 8

Qwen3-235B-A22B:
  billions: 235.1
  layout: --tp 4 --pp 16 --first-stage-layers 5 --last-stage-layers 5 --ep 8 --etp 1
  config:
    model_type: qwen3_moe
    num_hidden_layers: 94
    hidden_size: 4096
    num_attention_heads: 64
    head_dim: 128
    moe_intermediate_size: 1536
    norm_topk_prob: true

DeepSeek-V3:
  billions: 671.0
  layout: --tp 2 --pp 16 --first-stage-layers 3 --last-stage-layers 2 --ep 64 --etp 1
  config:
    model_type: deepseek_v3
    num_nextn_predict_layers: 1
    max_position_embeddings: 163840
    rope_scaling:
      { type: yarn, factor: 40.0, mscale: 1.0, mscale_all_dim: 1.0, original_max_position_embeddings: 4096 }
  quantization:
    &fp8 { quant_method: fp8, fmt: e4m3, activation_scheme: dynamic, weight_block_size: [128, 128] }

Kimi-K2:
  billions: 1026.4
  layout: --tp 2 --pp 16 --first-stage-layers 3 --last-stage-layers 2 --ep 32 --etp 1
  saved_as: kimi_k2
  config:
    model_type: deepseek_v3
    num_nextn_predict_layers: 0
    num_attention_heads: 64
    num_key_value_heads: 64
    n_routed_experts: 384
    n_group: 1
    topk_group: 1
    first_k_dense_replace: 1
    vocab_size: 163840
  quantization: *fp8

GLM-4.5:
  billions: 352.8
  layout: --tp 2 --pp 8 --first-stage-layers 10 --last-stage-layers 10 --ep 16 --etp 1
  config:
    model_type: glm4_moe
    num_nextn_predict_layers: 1
    num_hidden_layers: 92
    hidden_size: 5120
    intermediate_size: 12288
    head_dim: 128
    attention_bias: true
    use_qk_norm: true
    n_routed_experts: 160
    moe_intermediate_size: 1536
    first_k_dense_replace: 3

gpt-oss-120b:
  billions: 116.8
  layout: --tp 2 --pp 4 --ep 16
  config: { model_type: gpt_oss }
  quantization: { quant_method: mxfp4 }

Gemma-3-27B:
  billions: 27.0
  layout: --tp 8 --pp 2
  config:
    model_type: gemma3_text
    num_hidden_layers: 62
    hidden_size: 5376
    intermediate_size: 21504
    num_attention_heads: 32
    num_key_value_heads: 16
    head_dim: 128
    query_pre_attn_scalar: 168
    sliding_window: 1024
    rope_scaling: { rope_type: linear, factor: 8.0 }

OLMoE-1B-7B: { billions: 6.9, layout: --ep 8, config: { model_type: olmoe, intermediate_size: 1024 } }

Phi-4:
  billions: 14.7
  layout: --tp 2 --pp 4
  config:
    model_type: phi3
    num_hidden_layers: 40
    hidden_size: 5120
    intermediate_size: 17920
    num_attention_heads: 40
    num_key_value_heads: 10
    vocab_size: 100352

GPT-2-XL:
  {
    billions: 1.6,
    layout: --tp 5 --pp 4,
    config: { model_type: gpt2, n_layer: 48, n_embd: 1600, n_head: 25 },
  }
