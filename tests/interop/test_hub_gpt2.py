"""The real GPT-2, from the Hub to Megatron and back."""

import shutil

import pytest
import torch
from safetensors.torch import save_file
from transformers import AutoTokenizer

from support import hf
from support.cli import convert, shardsmith
from support.megatron import flags_only
from support.tensors import assert_same_tensors

HUB_ID = "openai-community/gpt2"
TOKENS = 50257
PROMPT = "The quick brown fox jumps over the lazy dog, and then it"

# Logits reach past 128, where FP32 values lie 2^-16 apart. Each is a sum of 768 terms, which drifts by about
# sqrt(768) such steps, or 4e-4, and the two frameworks drift independently.
TOLERANCE = 2 * 768**0.5 * 2**-16


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Removed at once, since it grows to a gigabyte."""
    path = tmp_path_factory.mktemp("gpt2")
    yield path
    shutil.rmtree(path)


@pytest.fixture(scope="module")
def checkpoint(folder):
    return convert(HUB_ID, folder / "megatron", "megatron", "--tp", 2, "--pp", 2)


@pytest.fixture(scope="module")
def original():
    return hf.load(HUB_ID)[0]


@pytest.fixture(scope="module")
def expected(folder, original):
    ids = AutoTokenizer.from_pretrained(HUB_ID)(PROMPT, return_tensors="pt").input_ids
    with torch.no_grad():
        save_file({"input_ids": ids, "logits": original(ids).logits}, folder / "expected.safetensors")
    return folder / "expected.safetensors"


def greedy_text(model, tokenizer_source):
    tokenizer = AutoTokenizer.from_pretrained(tokenizer_source)
    output = model.generate(**tokenizer(PROMPT, return_tensors="pt"), do_sample=False, max_new_tokens=24)
    return tokenizer.decode(output[0])


def test_megatron_agrees(megatron, checkpoint, expected):
    megatron.assert_agrees(checkpoint, expected, TOKENS, *flags_only(checkpoint), "--tolerance", TOLERANCE)


def test_the_exact_gelu_would_fail(megatron, checkpoint, expected):
    judged = ["--expect", expected, "--tolerance", 10 * TOLERANCE]
    report = megatron.attempt(
        "load", checkpoint, *flags_only(checkpoint), *judged, "--", "--no-bias-gelu-fusion"
    )
    assert "logits differ" in report["error"]


def test_the_way_back_generates_the_same_text(folder, checkpoint, original):
    back = convert(checkpoint, folder / "back", "hf")
    model, problems = hf.load(back)
    assert not problems
    assert_same_tensors(model.state_dict(), original.state_dict())
    text = greedy_text(model, back)
    assert len(text) > len(PROMPT)
    assert text == greedy_text(original, HUB_ID)


def test_our_runtime_generates_the_same_text(folder, original):
    shards = convert(HUB_ID, folder / "ranks", "megatron-torch", "--tp", 2, "--pp", 2, "--verify")
    text = greedy_text(original, HUB_ID)
    for source in HUB_ID, shards:
        assert (
            PROMPT + shardsmith("generate", source, "--prompt", PROMPT, "--max-new-tokens", 24)["text"]
            == text
        )


def test_our_runtime_gives_the_same_logits(checkpoint, expected):
    for source in HUB_ID, checkpoint:
        assert shardsmith("verify", source, "--reference", expected)["reference"]["maxAbsError"] <= TOLERANCE


def test_a_cast_verifies(folder):
    shutil.rmtree(convert(HUB_ID, folder / "cast", "megatron", "--dtype", "bf16", "--verify"))
