"""The runtime against transformers, where the recorded fixtures do not reach."""

import shutil

import pytest
import torch
from safetensors.torch import save_file
from transformers import AutoModelForCausalLM, AutoTokenizer

from recipes.models import FAMILIES, VOCABULARY, build, rope, save_logits
from support import FIXTURES
from support.cli import shardsmith

DYNAMIC = dict(rope(1000, "dynamic", factor=4.0), max_position_embeddings=16)


def test_dynamic_rope_stretches_beyond_the_context(tmp_path):
    build("llama", **DYNAMIC).save_pretrained(tmp_path / "model")
    for length, changes, status in (12, DYNAMIC, 0), (40, DYNAMIC, 0), (40, rope(1000), 1):
        save_logits(build("llama", **changes), tmp_path / "logits", length)
        shardsmith("verify", tmp_path / "model", "--reference", tmp_path / "logits", status=status)


def test_sizes_that_fill_several_tiles_and_slices(tmp_path):
    sizes = dict(hidden_size=300, head_dim=34, intermediate_size=532, vocab_size=5000, num_hidden_layers=2)
    model = build("mixtral", **sizes, sliding_window=150, max_position_embeddings=1024)
    for parameter in model.parameters():
        parameter.data *= 0.25 if parameter.dim() > 1 else 1
    model.save_pretrained(tmp_path / "model")
    save_logits(model, tmp_path / "logits", 700)
    shardsmith("verify", tmp_path / "model", "--reference", tmp_path / "logits")


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("family", FAMILIES)
def test_a_reference_computed_in_16_bits_passes(tmp_path, family, dtype):
    build(family).to(dtype).save_pretrained(tmp_path / "model")
    model = AutoModelForCausalLM.from_pretrained(
        tmp_path / "model", dtype=dtype, experts_implementation="eager"
    )
    ids = torch.randint(VOCABULARY, (4, 40), generator=torch.Generator().manual_seed(0))
    with torch.no_grad():
        save_file({"input_ids": ids, "logits": model(ids).logits}, tmp_path / "logits")
    shardsmith("verify", tmp_path / "model", "--reference", tmp_path / "logits")


def test_expert_loads_are_those_of_transformers(tmp_path):
    model = build("qwen3_moe")
    model.save_pretrained(tmp_path / "model")
    ids = torch.arange(60).view(2, 30)
    with torch.no_grad():
        output = model(ids, output_router_logits=True)
    save_file({"input_ids": ids, "logits": output.logits}, tmp_path / "logits")
    found = shardsmith("verify", tmp_path / "model", "--reference", tmp_path / "logits")["experts"]["layers"]
    expected = [
        logits.topk(2).indices.flatten().bincount(minlength=4).tolist() for logits in output.router_logits
    ]
    assert [layer["tokensPerExpert"] for layer in found] == expected


@pytest.mark.parametrize(
    ("family", "changes"), [*((name, {}) for name in FAMILIES), ("llama", DYNAMIC)], ids=str
)
def test_greedy_tokens_through_the_cache(tmp_path, family, changes):
    model = build(family, **changes)
    model.save_pretrained(tmp_path)
    for name in "tokenizer.json", "tokenizer_config.json":
        shutil.copy(FIXTURES / "hf/llama" / name, tmp_path)
    prompt = "the shards of a model"
    ids = AutoTokenizer.from_pretrained(FIXTURES / "hf/llama")(prompt, return_tensors="pt").input_ids
    found = shardsmith("generate", tmp_path, "--prompt", prompt, "--max-new-tokens", 16)
    assert (
        found["promptTokens"] + found["tokens"]
        == model.generate(ids, do_sample=False, max_new_tokens=16)[0].tolist()
    )
