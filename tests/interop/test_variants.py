"""Config fields that change what a model computes reach Megatron, and come back from `args` alone."""

import shutil
from typing import NamedTuple

import pytest
import torch

from recipes.models import VOCABULARY, build, rope, save_logits, token_ids
from support import FP32_TOLERANCE, hf
from support.cli import convert, shardsmith
from support.megatron import DIST, TORCH, Layout, flags_only
from support.tensors import assert_same_weights

LENGTH = 40  # Short inputs hide RoPE scaling.


class Variant(NamedTuple):
    family: str
    changes: dict
    near_miss: dict  # What a converter that dropped or defaulted the field would describe instead.


def llama_rope(right, wrong, positions=64):
    return Variant("llama", dict(right, head_dim=16, max_position_embeddings=positions), wrong)


def llama3(factor):
    bands = dict(low_freq_factor=1.0, high_freq_factor=4.0, original_max_position_embeddings=8192)
    return rope(500_000, "llama3", factor=factor, **bands)


def yarn(original=16, **tuning):
    return rope(1000, "yarn", factor=4.0, original_max_position_embeddings=original, **tuning)


WINDOW = dict(use_sliding_window=True, sliding_window=5)
VARIANTS = {
    "llama3_factor_32": llama_rope(llama3(32.0), llama3(8.0), positions=131_072),
    "linear": llama_rope(rope(1000, "linear", factor=4.0), rope(1000)),
    "yarn": llama_rope(yarn(), yarn(original=4096)),
    "yarn_attention_factor": llama_rope(yarn(attention_factor=1.3), yarn()),
    "yarn_mscale": llama_rope(yarn(mscale=1.5, mscale_all_dim=0.5), yarn()),
    # transformers ignores `mscale` without `mscale_all_dim`; Megatron would apply it.
    "yarn_mscale_alone": llama_rope(yarn(mscale=2.0), yarn(mscale=2.0, mscale_all_dim=1e-9)),
    "yarn_betas": llama_rope(yarn(256, beta_fast=8.0, beta_slow=2.0), yarn(256), positions=1024),
    "yarn_unrounded": llama_rope(yarn(256, truncate=False), yarn(256), positions=1024),
    "llama_biases": Variant("llama", dict(attention_bias=True, mlp_bias=True), dict(mlp_bias=False)),
    "llama_epsilon": Variant("llama", dict(rms_norm_eps=1e-3), dict(rms_norm_eps=1e-5)),
    "mixtral_window": Variant("mixtral", dict(sliding_window=7), dict(sliding_window=8)),
    "qwen2_late_window": Variant("qwen2", dict(WINDOW, max_window_layers=1), dict(max_window_layers=0)),
    "qwen2_unused_window": Variant("qwen2", dict(sliding_window=5, max_window_layers=1), WINDOW),
    "qwen3_moe_raw_scores": Variant("qwen3_moe", dict(norm_topk_prob=False), dict(norm_topk_prob=True)),
    "qwen3_moe_dense_layers": Variant("qwen3_moe", dict(mlp_only_layers=[0, 3]), dict(mlp_only_layers=[])),
    "qwen3_moe_sparse_step": Variant("qwen3_moe", dict(decoder_sparse_step=2), dict(decoder_sparse_step=1)),
    "gpt2_exact_gelu": Variant(
        "gpt2", dict(activation_function="gelu"), dict(activation_function="gelu_new")
    ),
    "gpt2_untied": Variant("gpt2", dict(tie_word_embeddings=False), dict(tie_word_embeddings=True)),
}
each_variant = pytest.mark.parametrize("variant", VARIANTS.values(), ids=VARIANTS)


def save(folder, family, **changes):
    model = build(family, **changes)
    model.save_pretrained(folder / "source")
    save_logits(model, folder / "expected.safetensors", LENGTH)
    return folder / "source", folder / "expected.safetensors"


def assert_way_back(checkpoint, source, expected):
    """Without the travelling config, so that it cannot cover for `args`."""
    shutil.rmtree(checkpoint / "hf")
    back = convert(checkpoint, checkpoint.with_name("back"), "hf")
    assert_same_weights(back, source)
    hf.assert_verdict(hf.judge(back, expected), VOCABULARY)


@each_variant
def test_the_field_shows_in_the_logits(variant):
    right = build(variant.family, **variant.changes)
    wrong = build(variant.family, **variant.changes | variant.near_miss)
    with torch.no_grad():
        difference = right(token_ids(LENGTH)).logits - wrong(token_ids(LENGTH)).logits
    assert difference.abs().max() > 5 * FP32_TOLERANCE


@each_variant
def test_the_runtime_follows_the_field(tmp_path, variant):
    source, expected = save(tmp_path, variant.family, **variant.changes)
    shardsmith("verify", source, "--reference", expected)
    save_logits(build(variant.family, **variant.changes | variant.near_miss), expected, LENGTH)
    shardsmith("verify", source, "--reference", expected, status=1)


@each_variant
def test_through_stored_args(megatron, tmp_path, variant):
    source, expected = save(tmp_path, variant.family, **variant.changes)
    layout = Layout(pp=2)
    checkpoint = layout.write(source, tmp_path / "megatron", DIST)
    moe = variant.family in ("mixtral", "qwen3_moe")
    megatron.assert_agrees(checkpoint, expected, VOCABULARY, *layout.oracle_options(moe))
    assert_way_back(checkpoint, source, expected)


@each_variant
def test_through_the_flags_file(megatron, tmp_path, variant):
    source, expected = save(tmp_path, variant.family, **variant.changes)
    checkpoint = Layout(tp=2).write(source, tmp_path / "megatron", TORCH)
    megatron.assert_agrees(checkpoint, expected, VOCABULARY, *flags_only(checkpoint))
    back = convert(checkpoint, tmp_path / "back", "hf")
    assert_same_weights(back, source)
    hf.assert_verdict(hf.judge(back, expected), VOCABULARY)


@pytest.mark.parametrize(
    ("family", "changes", "to", "layout"),
    [
        ("llama", dict(num_hidden_layers=12), TORCH, Layout(pp=2, vpp=2, last_stage_layers=4)),
        ("llama", dict(intermediate_size=32, head_dim=4, num_key_value_heads=8), TORCH, Layout(tp=2)),
        ("gpt2", dict(n_inner=32), TORCH, Layout(tp=2)),
        ("mixtral", dict(num_local_experts=24, num_experts_per_tok=3), TORCH, Layout(ep=2)),
        ("qwen3_moe", dict(mlp_only_layers=[1]), DIST, Layout(ep=2, layer_impl="local")),
    ],
    ids=["12_layers_uneven_vpp", "square_llama", "square_gpt2", "24_experts", "per_layer_keys_local"],
)
def test_other_sizes(megatron, tmp_path, family, changes, to, layout):
    source, expected = save(tmp_path, family, **changes)
    checkpoint = layout.write(source, tmp_path / "megatron", to)
    megatron.assert_agrees(checkpoint, expected, VOCABULARY, *flags_only(checkpoint))
    assert_way_back(checkpoint, source, expected)
