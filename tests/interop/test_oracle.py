"""The judge itself: it accepts what Megatron wrote, and rejects what is wrong."""

import json
import shutil

import pytest
import torch

from support import FIXTURES, fixture_case

# Left out: 0.19 has no GroupedMLP, and the cases in BF16 would only add a looser tolerance.
CASES = sorted(path.name for path in (FIXTURES / "megatron").iterdir() if "bf16" not in path.name)
QWEN3 = "qwen3_torch_pp2_vpp2"
QWEN3_FLAGS = """
    --num-layers 4 --hidden-size 32 --num-attention-heads 4 --ffn-hidden-size 48 --kv-channels 16
    --group-query-attention --num-query-groups 2 --qk-layernorm --swiglu --disable-bias-linear
    --normalization RMSNorm --norm-epsilon 1e-6 --position-embedding-type rope --rotary-base 1000000
    --untie-embeddings-and-output-weights --vocab-size 96 --padded-vocab-size 96
    --seq-length 16 --max-position-embeddings 32 --ckpt-format torch --transformer-impl local
    --pipeline-model-parallel-size 2 --num-virtual-stages-per-pipeline-rank 2
"""
INERT = {"__init__": lambda *_: None, "__setstate__": lambda *_: None}


def load_with_flags(megatron, folder, flags, checkpoint=None):
    (folder / "flags.txt").write_text(flags)
    expect = ["--expect", fixture_case(QWEN3) / "expected.safetensors", "--exact-extra-state"]
    return megatron.attempt(
        "load", checkpoint or fixture_case(QWEN3), "--flags", folder / "flags.txt", *expect
    )


@pytest.mark.parametrize("name", CASES)
def test_accepts_what_megatron_wrote(megatron, name):
    folder = fixture_case(name)
    case = json.loads((folder / "case.json").read_text())
    layout = [f"--{key}={case[key]}" for key in ("tp", "pp", "vpp", "ep", "etp", "names") if case[key]]
    tokens = case["architecture"]["vocab_size"]
    megatron.assert_agrees(folder, folder / "expected.safetensors", tokens, *layout, "--", *case["extra"])


def test_accepts_the_right_flags_file(megatron, tmp_path):
    assert load_with_flags(megatron, tmp_path, QWEN3_FLAGS).get("tokens_compared") == 96


@pytest.mark.parametrize(
    ("left_out", "complaint"),
    [
        ("--rotary-base 1000000", "logits differ"),
        ("--qk-layernorm", "unexpected decoder.layers.0.self_attention.q_layernorm.weight"),
        ("--transformer-impl local", "missing decoder.layers.0.self_attention.linear_qkv.layer_norm_weight"),
    ],
)
def test_stored_args_do_not_rescue_a_flags_file(megatron, tmp_path, left_out, complaint):
    assert complaint in load_with_flags(megatron, tmp_path, QWEN3_FLAGS.replace(left_out, ""))["error"]


def without_extra_state(file, key):
    """Classes of Megatron in the pickle become stand-ins, and only the weights are saved again."""
    names = torch.serialization.get_unsafe_globals_in_checkpoint(file)
    stand_ins = [(type("Inert", (), INERT), name) for name in names]
    with torch.serialization.safe_globals(stand_ins):
        state = torch.load(file, weights_only=True)
    del state["model0"][key]
    torch.save({k: state[k] for k in ("model0", "model1", "checkpoint_version", "iteration")}, file)


def test_rejects_a_missing_extra_state(megatron, tmp_path):
    checkpoint = shutil.copytree(fixture_case(QWEN3), tmp_path / "checkpoint")
    key = "decoder.layers.0.mlp.linear_fc2._extra_state"
    without_extra_state(checkpoint / "iter_0000001" / "mp_rank_00_000" / "model_optim_rng.pt", key)
    assert f"missing {key}" in load_with_flags(megatron, tmp_path, QWEN3_FLAGS, checkpoint)["error"]
