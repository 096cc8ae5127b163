"""Each family in several layouts: Megatron-Core gives transformers' logits, and the way back is exact."""

import pytest

from recipes.models import VOCABULARY
from support import BF16_TOLERANCE, FAMILIES, fixture_logits, fixture_model, hf
from support.cli import convert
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
