"""The Megatron flags of each tiny model, and those that a CPU needs."""

TINY = "--num-layers 2 --hidden-size 32 --num-attention-heads 4 --ffn-hidden-size 48 --vocab-size 96"
BIASED = f"{TINY} --swiglu --normalization RMSNorm --position-embedding-type rope"
MODERN = f"{BIASED} --disable-bias-linear"
GQA = "--group-query-attention --num-query-groups 2"
UNTIED = "--untie-embeddings-and-output-weights"
QWEN = "--rotary-base 1000000 --norm-epsilon 1e-6"
MOE = "--num-experts 4 --moe-router-topk 2 --moe-ffn-hidden-size 24"
FAMILIES = {
    "llama": f"{MODERN} {UNTIED} --num-attention-heads 8 --group-query-attention --num-query-groups 4",
    "llama_biased": f"{BIASED} {GQA} {UNTIED}",
    "qwen2": f"{MODERN} {GQA} {QWEN} --add-qkv-bias",
    "qwen3": f"{MODERN} {GQA} {QWEN} {UNTIED} --qk-layernorm --kv-channels 16",
    "mixtral": f"{MODERN} {GQA} {UNTIED} {MOE} --rotary-base 1000000",
    "gpt2": f"{TINY} --ffn-hidden-size 128 --vocab-size 101",
    "qwen2_moe": f"{MODERN} {GQA} {QWEN} {UNTIED} {MOE} --add-qkv-bias --moe-router-pre-softmax"
    " --moe-shared-expert-intermediate-size 40 --moe-shared-expert-gate",
    "qwen3_moe": f"{MODERN} {GQA} {QWEN} {UNTIED} {MOE} --qk-layernorm --kv-channels 16",
    "deepseek_v3": f"{MODERN} {UNTIED} {MOE} --num-layers 3 --moe-layer-freq [0,1,1] --num-experts 12"
    " --moe-router-topk 4 --moe-ffn-hidden-size 12 --norm-epsilon 1e-6 --multi-latent-attention"
    " --qk-layernorm --rope-type yarn --rotary-scaling-factor 40 --mscale 1 --mscale-all-dim 1"
    " --q-lora-rank 20 --kv-lora-rank 12 --qk-head-dim 8 --qk-pos-emb-head-dim 4 --v-head-dim 6"
    " --moe-shared-expert-intermediate-size 24 --moe-router-score-function sigmoid"
    " --moe-router-enable-expert-bias --moe-router-num-groups 4 --moe-router-group-topk 2"
    " --moe-router-topk-scaling-factor 2.5 --moe-router-load-balancing-type seq_aux_loss",
    "gpt_oss": f"{TINY} {GQA} {UNTIED} {MOE} --normalization RMSNorm --softmax-type learnable"
    " --quick-geglu --glu-linear-offset 1 --activation-func-clamp-value 0.7"
    " --window-size 4,0 --window-attn-skip-freq 2 --position-embedding-type yarn"
    " --rotary-scaling-factor 4 --yarn-original-max-position-embeddings 8",
}
SIZES = "--seq-length 16 --max-position-embeddings 32 --make-vocab-size-divisible-by 8"
LAYOUT = {
    "tp": "--tensor-model-parallel-size",
    "pp": "--pipeline-model-parallel-size",
    "ep": "--expert-model-parallel-size",
    "etp": "--expert-tensor-parallel-size",
    "vpp": "--num-virtual-stages-per-pipeline-rank",
}
RUNTIME = (
    "--micro-batch-size 1 --train-iters 1 --lr 1e-4 --tokenizer-type NullTokenizer"
    " --transformer-impl local --distributed-backend gloo --use-cpu-initialization --no-one-logger"
    " --attention-dropout 0 --hidden-dropout 0 --no-persist-layer-norm --no-rope-fusion"
    " --no-masked-softmax-fusion --no-bias-swiglu-fusion"
    " --no-bias-dropout-fusion --no-gradient-accumulation-fusion"
)
# Not among the above, since it changes the model: fused GELU is the tanh form.
EXACT_GELU = "--no-bias-gelu-fusion"

# What `load` takes from the stored `args` when no family is named. Megatron's own
# --use-checkpoint-args restores only part of this list.
ARCHITECTURE = """
    num_layers hidden_size ffn_hidden_size num_attention_heads group_query_attention
    num_query_groups kv_channels seq_length max_position_embeddings vocab_size
    make_vocab_size_divisible_by position_embedding_type add_position_embedding rotary_base
    rotary_percent rotary_interleaved rotary_seq_len_interpolation_factor use_rope_scaling
    rope_scaling_factor normalization norm_epsilon layernorm_epsilon apply_layernorm_1p
    layernorm_zero_centered_gamma swiglu squared_relu quick_geglu add_bias_linear add_qkv_bias
    qk_layernorm untie_embeddings_and_output_weights num_experts moe_layer_freq
    moe_ffn_hidden_size moe_router_topk moe_router_pre_softmax moe_router_score_function
    moe_router_enable_expert_bias moe_router_num_groups moe_router_group_topk
    moe_router_topk_scaling_factor moe_shared_expert_intermediate_size moe_shared_expert_gate
    multi_latent_attention q_lora_rank kv_lora_rank qk_head_dim qk_pos_emb_head_dim v_head_dim
    rope_type rotary_scaling_factor mscale mscale_all_dim window_size bias_gelu_fusion
    window_attn_skip_freq yarn_original_max_position_embeddings yarn_beta_fast yarn_beta_slow
    yarn_correction_range_round_to_int softmax_type softmax_scale activation_func_clamp_value
    glu_linear_offset moe_router_dtype mtp_num_layers
""".split()  # noqa: SIM905


def family_flags(opt):
    gelu = "" if opt.fused_gelu else EXACT_GELU
    return f"{SIZES} {FAMILIES[opt.family]} {gelu}".split()


def layout_flags(opt):
    return [word for size, flag in LAYOUT.items() if (n := getattr(opt, size)) for word in (flag, str(n))]
