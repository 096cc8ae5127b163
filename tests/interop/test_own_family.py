"""The guide's family, multimodal wrappers and models that we cannot hold, all as transformers saves them."""

import json
import re
import shlex

import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file

from support import ROOT
from support.cli import convert, shardsmith
from support.hf import assert_verdict, judge

GUIDE = (ROOT / "docs" / "own-family.md").read_text()
VOCAB = 96
SIZES = dict(
    vocab_size=VOCAB,
    hidden_size=32,
    intermediate_size=48,
    num_hidden_layers=2,
    num_attention_heads=4,
    num_key_value_heads=2,
    pad_token_id=0,
    bos_token_id=1,
    eos_token_id=2,
)


def saved(model, folder, **options):
    """Save it with random weights, norms and biases included, and return the file of its logits."""
    torch.manual_seed(0)
    ids = torch.randint(3, VOCAB - 8, (2, 12))
    with torch.no_grad():
        for name, parameter in model.named_parameters():
            parameter.normal_(1 if "norm" in name else 0, 0.2)
        logits = model.eval()(input_ids=ids).logits
    model.save_pretrained(folder, **options)
    reference = folder.with_suffix(".safetensors")
    save_file({"input_ids": ids, "logits": logits.contiguous()}, reference)
    return reference


def test_the_guide_leads_to_a_verified_family(tmp_path):
    source, mapping = tmp_path / "glm4", tmp_path / "glm4.yaml"
    reference = saved(transformers.Glm4ForCausalLM(transformers.Glm4Config(**SIZES, head_dim=8)), source)
    assert shardsmith("inspect", source, status=2)["error"]["message"] in GUIDE

    text = re.search(r"```yaml\n(.*?)```", GUIDE, re.S)[1]
    mapping.write_text(text.replace("  rope_interleaved: true\n", ""))
    own = "--mapping", mapping
    shardsmith("verify", source, *own, "--reference", reference, status=1)

    mapping.write_text(text)
    megatron = convert(source, tmp_path / "megatron", "megatron", "--tp", 2, *own, "--verify")
    for converted in megatron, convert(source, tmp_path / "onnx", "onnx", *own):
        shardsmith("verify", converted, *own, "--reference", reference)
    (megatron / "hf" / "config.json").unlink()  # The way back has only the args.
    back = convert(megatron, tmp_path / "back", "hf", *own)
    assert_verdict(judge(back, reference), VOCAB)
    assert load_file(back / "model.safetensors").keys() == load_file(source / "model.safetensors").keys()


VISION = dict(
    hidden_size=16,
    intermediate_size=16,
    num_hidden_layers=1,
    num_attention_heads=2,
    image_size=8,
    patch_size=4,
)
QWEN_VISION = dict(hidden_size=16, intermediate_size=16, depth=1, num_heads=2, out_hidden_size=32)
MROPE = dict(rope_type="default", rope_theta=5000.0, mrope_section=[2, 1, 1])
GEMMA = dict(head_dim=8, sliding_window=4, layer_types=["sliding_attention", "full_attention"])
WRAPPERS = {
    "gemma3": ("Gemma3ForCausalLM", GEMMA, VISION, dict(mm_tokens_per_image=4)),
    "llava": ("LlamaForCausalLM", dict(model_type="llama"), VISION, {}),
    # The wrapper ties the head, and the text model's config says that it is not tied.
    "mistral3": (
        "MistralForCausalLM",
        dict(model_type="mistral", head_dim=8),
        dict(VISION, model_type="pixtral"),
        {},
    ),
    "qwen2_5_vl": ("Qwen2ForCausalLM", dict(rope_parameters=MROPE), QWEN_VISION, {}),
    "qwen3_vl": ("Qwen3ForCausalLM", dict(rope_parameters=MROPE, head_dim=8), QWEN_VISION, {}),
}


@pytest.mark.parametrize(("kind", "old_names"), [*((kind, True) for kind in WRAPPERS), ("llava", False)])
def test_the_advised_drop_extracts_the_text_model(kind, old_names, tmp_path, transformers4):
    architecture, text, vision, outer = WRAPPERS[kind]
    config = transformers.AutoConfig.for_model(
        kind, text_config=SIZES | text, vision_config=dict(vision), **outer
    )
    model, source = transformers.AutoModelForImageTextToText.from_config(config), tmp_path / kind
    reference = saved(model, source, save_original_format=old_names)

    refusal = shardsmith("convert", source, tmp_path / "text", "--to", "hf", status=2)["error"]["message"]
    flags = shlex.split(re.search(r"pass (--drop .*), which", refusal)[1])
    extracted = convert(source, tmp_path / "text", "hf", *flags)
    assert json.loads((extracted / "config.json").read_text())["architectures"] == [architecture]
    assert_verdict(judge(extracted, reference), VOCAB)
    assert_verdict(transformers4(extracted, reference), VOCAB)


@pytest.mark.parametrize(
    ("kind", "feature"),
    [
        *((kind, "Mamba") for kind in ("jamba", "bamba", "nemotron_h", "falcon_h1", "zamba2", "mamba2")),
        *((kind, "Linear attention") for kind in ("qwen3_next", "minimax", "qwen3_5", "kimi_linear")),
        ("deepseek_v32", "indexer"),
        ("gemma2", "Softcapping"),
        ("llama4", "Chunked attention"),
        ("smollm3", "without RoPE"),
        ("ministral3", "scaled by their position"),
        ("recurrent_gemma", "Recurrent"),
    ],
)
def test_a_feature_that_is_not_modelled_is_named(kind, feature, tmp_path):
    source = tmp_path / kind
    transformers.AutoConfig.for_model(kind).save_pretrained(source)
    save_file({"lm_head.weight": torch.zeros(1)}, source / "model.safetensors")
    error = shardsmith("convert", source, tmp_path / "out", "--to", "hf", "--family", "llama", status=2)[
        "error"
    ]
    assert any(feature in problem for problem in error["problems"]), error
