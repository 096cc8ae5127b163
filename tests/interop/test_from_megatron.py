"""What Megatron wrote converts to Hugging Face, where transformers gives Megatron's logits. So does
our runtime, on the checkpoint as it is stored."""

import json

import pytest

from support import BF16_TOLERANCE, FIXTURES, FP32_TOLERANCE, fixture_case, hf
from support.cli import convert, shardsmith

CASES = sorted(path.name for path in (FIXTURES / "megatron").iterdir())

YARN = "--position-embedding-type yarn --kv-channels 16 --rotary-scaling-factor 4"
GROUPED = "--names te -- --moe-grouped-gemm"

# Each is the family and the other arguments of `oracle make`.
PER_RANK = {
    "swiglu_biases_tp2": "llama_biased --tp 2",
    "ffn_as_wide_as_hidden": "llama --tp 2 -- --ffn-hidden-size 32",
    "gpt2_ffn_as_wide_as_hidden": "gpt2 --names te --tp 2 -- --ffn-hidden-size 32",
    "gpt2_untied": "gpt2 --pp 2 -- --untie-embeddings-and-output-weights",
    "gpt2_fused_gelu": "gpt2 --fused-gelu",
    "tied_pp4": "qwen2 --pp 4 -- --num-layers 4",
    "window": "llama -- --window-size 4,0",
    "window_in_some_layers": "qwen2 --pp 2 -- --num-layers 4 --window-size 3,0 --window-attn-skip-freq 2",
    "linear_rope": "llama -- --rotary-seq-len-interpolation-factor 4",
    "yarn": f"llama -- {YARN} --yarn-original-max-position-embeddings 8",
    "yarn_defaults": f"qwen3 -- {YARN} --rotary-base 100000000 --max-position-embeddings 16384",
    "yarn_tuned": f"llama -- {YARN} --yarn-original-max-position-embeddings 64 --yarn-beta-fast 4"
    " --yarn-beta-slow 2 --no-yarn-correction-range-round-to-int --mscale 1.5 --mscale-all-dim 0.5",
    "yarn_mscale_alone": f"llama -- {YARN} --yarn-original-max-position-embeddings 8 --mscale 2",
    "moe_layer_list": "qwen3_moe --names te --pp 2 -- --num-layers 4 --moe-layer-freq [0,1,1,0]",
    "moe_every_second_layer": "qwen3_moe --ep 2 -- --num-layers 4 --moe-layer-freq 2",
    "pre_softmax_routing": "qwen3_moe -- --moe-router-pre-softmax",
    "grouped_24_experts_ep2": f"mixtral --ep 2 {GROUPED} --num-experts 24",
    "tp4_ep2_etp1": "mixtral --tp 4 --ep 2 --etp 1",
    "tp4_ep2_etp2": f"qwen3_moe --tp 4 --ep 2 --etp 2 {GROUPED}",
    "tp2_ep2_etp2": "qwen3_moe --tp 2 --ep 2 --etp 2",
    "sinks_and_expert_biases": f"gpt_oss --tp 2 --ep 2 --etp 1 {GROUPED}",
    "latents_split_by_tp": "deepseek_v3 --tp 2",
    "top3": "mixtral -- --moe-router-topk 3",
    "stage_layout": "llama --pp 2 -- --num-layers 6 --pipeline-model-parallel-layout Et|tt|ttt|L",
    "embedding_and_loss_take_a_slot": "qwen2 --pp 2 --vpp 2 -- --num-layers 6"
    " --account-for-embedding-in-pipeline-split --account-for-loss-in-pipeline-split",
    "vpp_short_last_stage": "llama --pp 2 --vpp 2 -- --num-layers 12 --decoder-last-pipeline-num-layers 4",
}
SHARDED = {
    name: PER_RANK[name]
    for name in (
        "swiglu_biases_tp2",
        "gpt2_untied",
        "moe_layer_list",
        "moe_every_second_layer",
        "grouped_24_experts_ep2",
        "tp4_ep2_etp1",
        "tp2_ep2_etp2",
    )
} | {
    "etp_above_tp": "mixtral --ep 2 --etp 2",
    "fewer_kv_groups_than_tp": "qwen2 --tp 4",
    "per_layer_keys": "llama --pp 2 --key-style non_homogeneous_layers -- --num-layers 12",
    "singleton_shards": "llama_biased --tp 2 --key-style singleton_local_shards",
    "singleton_shards_of_experts": "mixtral --tp 2 --ep 2 --key-style singleton_local_shards",
}
FRESH = [
    pytest.param(format, arguments, id=f"{format}-{name}")
    for format, table in (("torch", PER_RANK), ("torch_dist", SHARDED))
    for name, arguments in table.items()
]


def judge_conversion(case, target):
    """Return transformers' verdict, and the number of tokens and the tolerance that it must meet."""
    described = json.loads((case / "case.json").read_text())
    tolerance = {"torch.float32": FP32_TOLERANCE, "torch.bfloat16": BF16_TOLERANCE}[described["dtype"]]
    verdict = hf.judge(convert(case, target, "hf"), case / "expected.safetensors")
    return verdict, described["architecture"]["vocab_size"], tolerance


def test_no_case_is_lost():
    assert len(CASES) == 16


@pytest.mark.parametrize("name", CASES)
def test_recorded_case(tmp_path, name):
    hf.assert_verdict(*judge_conversion(fixture_case(name), tmp_path / "hf"))


@pytest.mark.parametrize(("format", "arguments"), FRESH)
def test_fresh_checkpoint(megatron, tmp_path, format, arguments):
    megatron.run("make", tmp_path / "case", "--format", format, "--family", *arguments.split())
    hf.assert_verdict(*judge_conversion(tmp_path / "case", tmp_path / "hf"))
    shardsmith(
        "verify", tmp_path / "case", tmp_path / "hf", "--reference", tmp_path / "case/expected.safetensors"
    )
