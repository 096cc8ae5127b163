"""`--to onnx`: onnx's checker passes, and onnxruntime gives the logits and the cache of transformers."""

import functools

import numpy as np
import pytest
import torch
from transformers import AutoModelForCausalLM

from recipes.models import VOCABULARY, build, token_ids
from support import BF16_TOLERANCE, FAMILIES, FP32_TOLERANCE, fixture_case, fixture_model, hf
from support.cli import convert
from support.decoders import (
    OnnxDecoder,
    assert_within,
    batch_of,
    compare,
    distances,
    in_reference_evaluator,
    transformers_steps,
)
from support.graphs import check_in_full, dimensions, read_graph
from support.megatron import TORCH, Layout
from support.tensorrt import objections
from test_from_megatron import CASES
from test_runtime import DYNAMIC
from test_variants import VARIANTS

# A prefill, single tokens, and several at once on top of a cache. Every window is shorter than the prefill.
STEPS = [9, 1, 1, 4, 1]
LONG_STEPS = [30, 1, 8, 1]  # Short inputs hide RoPE scaling.
FP16_TOLERANCE = BF16_TOLERANCE / 8  # It has three more bits.

each_family = pytest.mark.parametrize("family", FAMILIES)
each_16_bit_type = pytest.mark.parametrize("dtype", ["fp16", "bf16"])
each_type = pytest.mark.parametrize("dtype", ["fp32", "fp16", "bf16"])


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    @functools.cache
    def folder_of(family, dtype):
        return convert(
            fixture_model(family), tmp_path_factory.mktemp(family) / dtype, "onnx", "--dtype", dtype
        )

    return folder_of


def original(family):
    return hf.load(fixture_model(family))[0]


def tokens(steps):
    return batch_of(token_ids(sum(steps)))


def export(model, folder):
    model.save_pretrained(folder / "source")
    return convert(folder / "source", folder / "onnx", "onnx")


def judge(folder, model, batch, steps):
    check_in_full(folder)
    assert objections(read_graph(folder)) == []
    assert_within(compare(OnnxDecoder(folder), model, batch, steps))


@each_family
@each_type
def test_the_checker_and_the_table_of_tensorrt_accept_it(exported, family, dtype):
    check_in_full(exported(family, dtype))
    assert objections(read_graph(exported(family, dtype))) == []


@each_family
@each_type
def test_inputs_and_outputs_are_those_of_optimum(exported, family, dtype):
    graph, config = read_graph(exported(family, dtype)), original(family).config
    heads = getattr(config, "num_key_value_heads", config.num_attention_heads)
    size = getattr(config, "head_dim", config.hidden_size // config.num_attention_heads)
    cache = [f"{layer}.{part}" for layer in range(config.num_hidden_layers) for part in ("key", "value")]
    stored = dtype.upper(), [None, heads, None, size]

    def described(values):
        fixed = [[dim if isinstance(dim, int) else None for dim in dimensions(value)] for value in values]
        return {
            value.name: (graph.types[value.name], dims) for value, dims in zip(values, fixed, strict=True)
        }

    integers = dict.fromkeys(["input_ids", "attention_mask", "position_ids"], ("INT64", [None, None]))
    assert described(graph.inputs) == integers | {f"past_key_values.{name}": stored for name in cache}
    logits = {"logits": (dtype.upper(), [None, None, VOCABULARY])}
    assert described(graph.outputs) == logits | {f"present.{name}": stored for name in cache}


@each_family
@pytest.mark.parametrize("steps", [STEPS, [1] * 8], ids=["prefill", "token_by_token"])
def test_from_hugging_face(exported, family, steps):
    assert_within(compare(OnnxDecoder(exported(family, "fp32")), original(family), tokens(steps), steps))


@each_family
def test_from_megatron_ranks(tmp_path, family):
    layout = Layout(tp=2, pp=2, ep=2 if family in ("mixtral", "qwen3_moe") else None)
    ranks = layout.write(fixture_model(family), tmp_path / "ranks", TORCH)
    judge(convert(ranks, tmp_path / "onnx", "onnx"), original(family), tokens(STEPS), STEPS)


@pytest.mark.parametrize("name", CASES)
def test_from_what_megatron_wrote(tmp_path, name):
    folder = convert(fixture_case(name), tmp_path / "onnx", "onnx", "--dtype", "fp32")
    model = hf.load(convert(fixture_case(name), tmp_path / "hf", "hf"))[0]
    ids = token_ids(sum(STEPS)) % model.config.vocab_size
    judge(folder, model, batch_of(ids), STEPS)


@each_family
def test_left_padding(exported, family):
    """The last row has no real token before the second step, so its first queries see no key at all."""
    ids = np.tile(token_ids(sum(STEPS)), (2, 1))
    mask = np.arange(sum(STEPS)) >= np.array([[0], [2], [STEPS[0] - 1], [STEPS[0]]])
    assert_within(
        compare(OnnxDecoder(exported(family, "fp32")), original(family), batch_of(ids, mask), STEPS)
    )


@each_family
def test_the_mask_and_the_positions_are_taken_as_given(exported, family):
    """Neither can be worked out from the other, or from the length of the cache."""
    batch = tokens(STEPS)
    batch.mask[0, [3, 7, 12]] = 0
    batch.positions[1] = 2 * batch.positions[1] + 3
    assert_within(compare(OnnxDecoder(exported(family, "fp32")), original(family), batch, STEPS))


@pytest.mark.parametrize("variant", VARIANTS.values(), ids=VARIANTS)
def test_the_graph_follows_the_field(tmp_path, variant):
    model, batch = build(variant.family, **variant.changes), tokens(LONG_STEPS)
    folder = export(model, tmp_path)
    judge(folder, model, batch, LONG_STEPS)
    near_miss = build(variant.family, **variant.changes | variant.near_miss)
    assert compare(OnnxDecoder(folder), near_miss, batch, LONG_STEPS)[0, "logits"] > FP32_TOLERANCE


def test_dynamic_rope_stretches_beyond_the_context(tmp_path):
    folder = export(build("llama", **DYNAMIC), tmp_path)
    for steps in [14, 1, 1, 1, 1, 12, 1], LONG_STEPS:
        # A new model each time, since it remembers the longest input that it has seen.
        judge(folder, build("llama", **DYNAMIC), tokens(steps), steps)


@pytest.mark.parametrize(
    ("family", "changes"),
    [
        ("mixtral", dict(num_local_experts=24, num_experts_per_tok=3)),
        ("mixtral", dict(num_experts_per_tok=1)),
        ("qwen3", dict(num_key_value_heads=1)),
        ("llama", dict(num_key_value_heads=8, head_dim=4, intermediate_size=32)),
    ],
    ids=["24_experts", "top_1", "one_kv_head", "square"],
)
def test_other_sizes(tmp_path, family, changes):
    model = build(family, **changes)
    judge(export(model, tmp_path), model, tokens(STEPS), STEPS)


def padded_tokens():
    return batch_of(token_ids(sum(STEPS)), np.arange(sum(STEPS)) >= np.array([[0], [3]]))


@each_family
def test_fp16_runs(exported, family):
    decoder = OnnxDecoder(exported(family, "fp16"))
    assert_within(compare(decoder, original(family), padded_tokens(), STEPS), FP16_TOLERANCE)


@each_family
def test_bf16_runs(exported, family):
    """In onnx's reference evaluator, since onnxruntime has no BF16 matmul for the CPU.

    Rounding alone takes transformers in BF16 past any tight bound, so its error is the measure. Two orders of
    rounding drift independently, hence twice that.
    """
    batch, decoder = padded_tokens(), OnnxDecoder(exported(family, "bf16"), in_reference_evaluator)
    narrow = AutoModelForCausalLM.from_pretrained(
        fixture_model(family),
        dtype=torch.bfloat16,
        attn_implementation="eager",
        experts_implementation="eager",
    )
    exact = list(transformers_steps(original(family), batch, STEPS))
    rounding = distances(transformers_steps(narrow, batch, STEPS), exact, batch.mask)
    assert_within(distances(decoder.steps(batch, STEPS), exact, batch.mask), 2 * max(rounding.values()))


def norm_nodes(graph):
    """An RMS norm is a chain of operators, from the square to the division by the root."""
    roots = graph.of_kind("Sqrt")
    return [*graph.of_kind("LayerNormalization", "Pow", "ReduceMean"), *roots, *graph.readers(roots)]


def rope_nodes(graph):
    """Where the positions meet the tokens, and the sums of those products."""
    angles = graph.computed_from("position_ids") - graph.computed_from("input_ids")
    meetings = [node for node in graph.nodes if angles & set(node.input) and node.output[0] not in angles]
    return [*graph.of_kind("Sin", "Cos"), *meetings, *graph.readers(meetings)]


@each_family
@each_16_bit_type
def test_norms_softmax_and_rope_are_in_fp32(exported, family, dtype):
    graph, layers = read_graph(exported(family, dtype)), original(family).config.num_hidden_layers
    parts = {"norms": (norm_nodes(graph), 2 * layers + 1), "softmax": (graph.of_kind("Softmax"), layers)}
    if family != "gpt2":
        parts["rope"] = rope_nodes(graph), 6 * layers  # Two products and a sum, for queries and for keys.
    for name, (nodes, fewest) in parts.items():
        assert len(nodes) >= fewest, name
        assert graph.result_types(nodes) == {"FP32"}, name
    # The rest is not simply widened.
    assert dtype.upper() in graph.result_types(graph.of_kind("MatMul", "Gemm"))
