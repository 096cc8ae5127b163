"""The families with features beyond Llama's, in the forms that their configs take."""

import json

import pytest

from recipes.models import VOCABULARY, build, rope, save_logits, token_ids
from support import FP32_TOLERANCE, hf
from support.cli import convert, shardsmith
from support.decoders import OnnxDecoder, batch_of, transformers_steps
from support.graphs import check_in_full, read_graph
from support.tensorrt import objections
from support.tensors import assert_same_weights

DENSE_YARN = rope(600_000, "yarn", factor=4.0, original_max_position_embeddings=16, partial_rotary_factor=0.5)
FORMS = {
    "qwen2_moe": {},
    "qwen2_moe, every second layer sparse": dict(
        decoder_sparse_step=2, mlp_only_layers=[], norm_topk_prob=True
    ),
    "olmoe": {},
    "deepseek_v3": {},
    "deepseek_v3, plain queries and RoPE, no groups": dict(
        rope(40_000), q_lora_rank=None, n_group=1, topk_group=1, first_k_dense_replace=0
    ),
    "deepseek_v3, beyond stock Megatron": dict(
        rms_norm_eps=1e-3, norm_topk_prob=False, num_experts_per_tok=2
    ),
    "glm4_moe": {},
    "glm4_moe, YaRN and no Q and K norms": dict(DENSE_YARN, use_qk_norm=False, attention_bias=False),
    "gpt_oss": {},
    "gpt_oss, square experts and plain RoPE": dict(rope(120_000), intermediate_size=32),
    "gemma3_text": {},
    "phi3": {},
    "phi3, plain RoPE": dict(rope(25_000), sliding_window=None),
}
each_form = pytest.mark.parametrize("form", FORMS)


def saved(form, folder):
    model = build(form.split(",")[0], **FORMS[form])
    model.save_pretrained(folder / "source")
    save_logits(model, folder / "logits")
    return model, folder / "source", folder / "logits"


@each_form
def test_it_runs_as_megatron_and_comes_back_exact(transformers4, tmp_path, form):
    model, source, logits = saved(form, tmp_path)
    experts = ["--ep", 2] if any("experts" in name for name in model.state_dict()) else []
    ranks = convert(source, tmp_path / "ranks", "megatron-torch", "--tp", 2, *experts)
    shardsmith("verify", source, ranks, "--reference", logits)

    with_config = convert(ranks, tmp_path / "configured", "hf")
    (ranks / "hf/config.json").unlink()
    from_args = convert(ranks, tmp_path / "without", "hf", "--family", model.config.model_type)
    for output in with_config, from_args:
        assert_same_weights(output, source)
        for verdict_on in transformers4, hf.judge:
            hf.assert_verdict(verdict_on(output, logits), VOCABULARY)


@each_form
def test_onnxruntime_gives_its_logits_through_the_cache(tmp_path, form):
    model, source, _ = saved(form, tmp_path)
    steps = [9, 1, 4, 1]
    output, batch = convert(source, tmp_path / "onnx", "onnx"), batch_of(token_ids(sum(steps)))
    check_in_full(output)
    assert objections(read_graph(output)) == []
    found, expected = OnnxDecoder(output).steps(batch, steps), transformers_steps(model, batch, steps)
    # Under MLA transformers caches the latents, and the graph the heads, so only the logits compare.
    for ours, theirs in zip(found, expected, strict=True):
        assert abs(ours.logits - theirs.logits).max() <= FP32_TOLERANCE


@pytest.mark.parametrize(
    ("family", "absent", "older"),
    [
        (
            "gemma3_text",
            ["rope_parameters", "layer_types", "_sliding_window_pattern"],
            dict(
                rope_theta=800_000.0,
                rope_local_base_freq=900.0,
                rope_scaling=dict(rope_type="linear", factor=8.0),
                sliding_window_pattern=3,
            ),
        ),
        (
            "phi3",
            ["rope_parameters"],
            dict(
                rope_theta=25_000.0,
                partial_rotary_factor=0.75,
                rope_scaling=dict(type="su", short_factor=[1.0, 1.25, 1.5], long_factor=[1.5, 3.0, 7.0]),
            ),
        ),
    ],
)
def test_the_spelling_of_the_released_configs(transformers4, tmp_path, family, absent, older):
    _, source, logits = saved(family, tmp_path)
    config = json.loads((source / "config.json").read_text())
    (source / "config.json").write_text(
        json.dumps({k: v for k, v in config.items() if k not in absent} | older)
    )
    shardsmith("verify", source, "--reference", logits)
    output = convert(source, tmp_path / "hf", "hf")
    for verdict_on in transformers4, hf.judge:
        hf.assert_verdict(verdict_on(output, logits), VOCABULARY)
