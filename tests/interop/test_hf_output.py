"""Our Hugging Face output means the same to transformers 4 and 5."""

import json

import pytest

from recipes.models import VOCABULARY, build, rope, save_logits
from support import FAMILIES, fixture_case, fixture_logits, fixture_model, hf
from support.cli import convert
from support.tensors import assert_same_weights

SINGLE, SHARDED = [], ["--max-shard-size", "30KB"]
both_sizes = pytest.mark.parametrize("options", [SINGLE, SHARDED], ids=["single", "sharded"])
LLAMA3_BANDS = dict(low_freq_factor=2.0, high_freq_factor=3.0, original_max_position_embeddings=16)


@pytest.fixture
def assert_both_agree(transformers4):
    def check(folder, expected, tokens=VOCABULARY):
        for major, judge in ("4.", transformers4), ("5.", hf.judge):
            verdict = judge(folder, expected)
            assert verdict["version"].startswith(major)
            hf.assert_verdict(verdict, tokens)

    return check


def assert_files(folder, options):
    names = sorted(file.name for file in folder.glob("model*"))
    if options == SINGLE:
        assert names == ["model.safetensors"]
    else:
        count = len(names) - 1
        assert count > 1
        shards = [f"model-{i:05d}-of-{count:05d}.safetensors" for i in range(1, count + 1)]
        assert names == [*shards, "model.safetensors.index.json"]


def test_transformers_4_misreads_a_config_of_5(transformers4):
    """So copying the source's config would not pass the tests below."""
    assert "rope_theta" not in json.loads((fixture_model("llama") / "config.json").read_text())
    assert transformers4(fixture_model("llama"), fixture_logits("llama"))["difference"] > 0.01


@both_sizes
@pytest.mark.parametrize("family", FAMILIES)
def test_from_transformers_5(assert_both_agree, tmp_path, family, options):
    output = convert(fixture_model(family), tmp_path / "hf", "hf", *options)
    assert_files(output, options)
    assert_same_weights(output, fixture_model(family))
    assert_both_agree(output, fixture_logits(family))


@both_sizes
@pytest.mark.parametrize(
    ("name", "tokens"),
    [
        ("gpt2_torch_tp2_pp2_tied", 101),
        ("llama_torch_te_tp2_pp3_uneven", 96),
        ("mixtral_dist_tp2_ep2", 96),
        ("qwen2_torch_tp4_kv2_pp2_tied", 96),
        ("qwen3_moe_dist_te_pp2_vpp2_ep2", 96),
        ("qwen3_torch_pp2_vpp2", 96),
    ],
)
def test_from_plain_megatron(assert_both_agree, tmp_path, name, tokens, options):
    output = convert(fixture_case(name), tmp_path / "hf", "hf", *options)
    assert_files(output, options)
    assert_both_agree(output, fixture_case(name) / "expected.safetensors", tokens)


@pytest.mark.parametrize(
    ("family", "changes"),
    [
        ("llama", rope(1000, "linear", factor=2.5)),
        ("llama", rope(1000, "llama3", factor=32.0, **LLAMA3_BANDS)),
        ("llama", rope(1000, "yarn", factor=4.0, original_max_position_embeddings=16, attention_factor=1.3)),
        ("llama", dict(rope(1000, "dynamic", factor=2.0), max_position_embeddings=16)),
        ("llama", dict(attention_bias=True)),
        ("qwen2", dict(use_sliding_window=True, sliding_window=5, max_window_layers=2)),
        ("qwen3_moe", dict(mlp_only_layers=[2], norm_topk_prob=False)),
    ],
    ids=["linear", "llama3", "yarn", "dynamic", "attention_bias", "late_window", "dense_layer"],
)
def test_config_fields(assert_both_agree, tmp_path, family, changes):
    model = build(family, **changes)
    model.save_pretrained(tmp_path / "source")
    save_logits(model, tmp_path / "expected.safetensors", length=40)
    assert_both_agree(convert(tmp_path / "source", tmp_path / "hf", "hf"), tmp_path / "expected.safetensors")


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("llama_bin", "llama"),
        ("qwen2_legacy_bin", "qwen2"),
        ("mixtral_fused", "mixtral"),
        ("qwen3_moe_mixed", "qwen3_moe"),
    ],
)
def test_from_other_containers(assert_both_agree, tmp_path, name, family):
    output = convert(fixture_model(name), tmp_path / "hf", "hf")
    assert_same_weights(output, fixture_model(family))
    assert_both_agree(output, fixture_logits(family))
