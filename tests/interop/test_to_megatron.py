"""Each family in several layouts: Megatron-Core gives transformers' logits, and the way back is exact."""

import pytest
import yaml

from recipes import models
from recipes.models import VOCABULARY
from support import BF16_TOLERANCE, FAMILIES, ROOT, fixture_logits, fixture_model, hf
from support.cli import convert, shardsmith
from support.megatron import DIST, TORCH, Layout, flags_only
from support.tensors import assert_same_weights

MOE = ["mixtral", "qwen3_moe"]
LOCAL = dict(layer_impl="local")
ARGS, FLAGS = "args", "flags"  # What tells Megatron the model: the stored `args`, or the flags file alone.

# With TP 4, every family but GPT-2 has fewer KV groups than ranks.
EVERY_FAMILY = [
    (TORCH, Layout(), FLAGS),
    (TORCH, Layout(tp=2, pp=2), ARGS),
    (TORCH, Layout(tp=4, **LOCAL), ARGS),
    (TORCH, Layout(pp=2, vpp=2, **LOCAL), FLAGS),
    (DIST, Layout(tp=2, pp=2, max_shard_size="40KB"), FLAGS),
    (DIST, Layout(pp=2, vpp=2, **LOCAL), ARGS),
]
WITH_EXPERTS = [
    (TORCH, Layout(ep=4), ARGS),
    (TORCH, Layout(tp=2, ep=2, experts="sequential"), FLAGS),
    (TORCH, Layout(tp=2, pp=2, ep=2, etp=1), FLAGS),
    (TORCH, Layout(tp=4, ep=2, etp=2, **LOCAL), ARGS),
    (DIST, Layout(tp=2, ep=2, etp=1, experts="sequential"), ARGS),
    (DIST, Layout(ep=2, etp=2, **LOCAL), FLAGS),
]
SELECTED = [
    ("llama", TORCH, Layout(pp=3, first_stage_layers=1, last_stage_layers=1), FLAGS),
    ("gpt2", TORCH, Layout(tp=2, pp=2, last_stage_layers=1), ARGS),
    ("mixtral", TORCH, Layout(pp=2, ep=2, first_stage_layers=1), ARGS),
    ("qwen3", DIST, Layout(pp=2, first_stage_layers=3), FLAGS),
    ("qwen2", TORCH, Layout(pp=4), ARGS),
    ("llama", TORCH, Layout(tp=8), FLAGS),
    ("mixtral", TORCH, Layout(tp=4, ep=2, etp=1), ARGS),
]
# The families that bring shared experts, latent attention, grouped routing, sinks and multi-token prediction.
NEWER = [
    ("qwen2_moe", TORCH, Layout(tp=2, ep=2, etp=1), FLAGS),
    ("qwen2_moe", DIST, Layout(tp=2, ep=2, etp=1, **LOCAL), FLAGS),
    ("deepseek_v3_mtp", TORCH, Layout(tp=2, ep=2, **LOCAL), FLAGS),
    ("deepseek_v3_mtp", TORCH, Layout(pp=2), ARGS),
    ("deepseek_v3_mtp", DIST, Layout(tp=2, ep=2, etp=1), FLAGS),
    ("glm4_moe_mtp", TORCH, Layout(tp=2, pp=2, ep=2, etp=1), FLAGS),
    ("glm4_moe_mtp", DIST, Layout(tp=2, ep=2, etp=1, **LOCAL), FLAGS),
    ("gpt_oss", TORCH, Layout(tp=2, ep=2, **LOCAL), FLAGS),
    ("gpt_oss", DIST, Layout(tp=2, ep=2), FLAGS),
]
JOBS = [
    *[(family, *job) for family in FAMILIES for job in EVERY_FAMILY],
    *[(family, *job) for family in MOE for job in WITH_EXPERTS],
    *SELECTED,
]


@pytest.mark.parametrize(("family", "to", "layout", "told_by"), JOBS, ids=str)
def test_there_and_back(megatron, tmp_path, family, to, layout, told_by):
    source, expected = fixture_model(family), fixture_logits(family)
    checkpoint = layout.write(source, tmp_path / "megatron", to)
    arguments = flags_only(checkpoint) if told_by == FLAGS else layout.oracle_options(family in MOE)
    megatron.assert_agrees(checkpoint, expected, VOCABULARY, *arguments)
    back = convert(checkpoint, tmp_path / "back", "hf")
    assert_same_weights(back, source)
    hf.assert_verdict(hf.judge(back, expected), VOCABULARY)


@pytest.mark.parametrize(("name", "to", "layout", "told_by"), NEWER, ids=str)
def test_newer_family(megatron, tmp_path, name, to, layout, told_by):
    checkpoint = layout.write(fixture_model(name), tmp_path / "megatron", to)
    predicts_further = "--mtp-num-layers" in (checkpoint / "megatron_flags.txt").read_text()
    assert predicts_further == name.endswith("_mtp")
    arguments = flags_only(checkpoint) if told_by == FLAGS else layout.oracle_options(moe=True)
    megatron.assert_agrees(checkpoint, fixture_logits(name.removesuffix("_mtp")), VOCABULARY, *arguments)


def variant(folder, family, **changes):
    """Return a model that no fixture has, and its logits."""
    model = models.build(family, **changes)
    model.save_pretrained(folder / "hf")
    models.save_logits(model, folder / "expected.safetensors")
    return folder / "hf", folder / "expected.safetensors"


def test_phi3_without_longrope(megatron, tmp_path):
    source, expected = variant(tmp_path, "phi3", **models.rope(25_000, partial_rotary_factor=0.75))
    checkpoint = Layout(tp=2).write(source, tmp_path / "megatron", TORCH)
    megatron.assert_agrees(checkpoint, expected, VOCABULARY, *flags_only(checkpoint))


def test_queries_without_a_latent_need_what_the_notice_says(megatron, tmp_path):
    source, expected = variant(tmp_path, "deepseek_v3", q_lora_rank=None, **models.rope(40_000))
    checkpoint = tmp_path / "megatron"
    report = shardsmith("convert", source, checkpoint, "--to", DIST, "--tp", 2, "--layer-impl", "local")
    assert "QKNormConfigResolver" in str(report["notices"])
    assert "q_lora_rank is None" in megatron.attempt("load", checkpoint, *flags_only(checkpoint))["error"]
    megatron.assert_agrees(checkpoint, expected, VOCABULARY, *flags_only(checkpoint), "--plain-queries")


def test_megatron_knows_every_flag(megatron):
    """Also those of models that it cannot build without a GPU."""
    mapping = yaml.safe_load((ROOT / "mappings/formats/megatron-args.yaml").read_text())
    ours = {f"--{f.replace('_', '-')}" if isinstance(f, str) else next(iter(f)) for f in mapping["flags"]}
    assert ours - set(megatron.run("flags")["flags"]) == set()


@pytest.mark.parametrize(
    ("family", "written", "loaded"),
    [
        ("llama", Layout(), Layout(tp=4)),
        ("qwen2", Layout(tp=4, pp=2), Layout(pp=4)),
        ("gpt2", Layout(pp=2, vpp=2), Layout(tp=2, pp=2)),
        ("qwen3", Layout(tp=2), Layout(pp=2, vpp=2, **LOCAL)),  # Dense layers have one set of names here.
        ("mixtral", Layout(ep=4), Layout(tp=2, ep=2, experts="sequential")),
        ("qwen3_moe", Layout(tp=2, pp=2), Layout(ep=4)),
    ],
    ids=str,
)
def test_torch_dist_loads_at_another_layout(megatron, tmp_path, family, written, loaded):
    checkpoint = written.write(fixture_model(family), tmp_path / "megatron", DIST)
    megatron.assert_agrees(
        checkpoint, fixture_logits(family), VOCABULARY, *loaded.oracle_options(family in MOE)
    )


@pytest.mark.parametrize(("first", "second"), [(TORCH, DIST), (DIST, TORCH), (TORCH, TORCH)])
def test_resharded_checkpoint(megatron, tmp_path, first, second):
    middle = Layout(tp=4, pp=2, vpp=2, **LOCAL).write(fixture_model("qwen3_moe"), tmp_path / "middle", first)
    checkpoint = Layout(tp=2, ep=2, etp=1).write(middle, tmp_path / "megatron", second)
    megatron.assert_agrees(checkpoint, fixture_logits("qwen3_moe"), VOCABULARY, *flags_only(checkpoint))


@pytest.mark.parametrize(("to", "dtype"), [(TORCH, "bf16"), (DIST, "fp16")])
def test_half_precision(megatron, tmp_path, to, dtype):
    """The casts cost the fixture next to nothing, so Megatron in FP32 must meet the tight tolerance."""
    checkpoint = convert(fixture_model("qwen2"), tmp_path / "megatron", to, "--tp", 2, "--dtype", dtype)
    assert f"--{dtype}" in (checkpoint / "megatron_flags.txt").read_text().split()
    expected = fixture_logits("qwen2")
    megatron.assert_agrees(checkpoint, expected, VOCABULARY, *Layout(tp=2).oracle_options(moe=False))
    megatron.assert_agrees(
        checkpoint, expected, VOCABULARY, *flags_only(checkpoint), "--tolerance", BF16_TOLERANCE
    )
