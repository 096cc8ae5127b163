"""`--dtype` rounds as torch does, on the values where casts go wrong."""

import pytest
import torch
from transformers import AutoConfig

from recipes import casts
from recipes.models import build
from support.cli import convert
from support.tensors import assert_same_tensors, read_safetensors

DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}


def hard_values(dtype):
    return casts.fp32_inputs() if dtype == torch.float32 else casts.fits_fp16(casts.every_pattern(dtype))


def save_hard_model(folder, dtype):
    """GPT-2, since its matrices are transposed on their way to Megatron."""
    model, values = build("gpt2", n_inner=256).to(dtype), hard_values(dtype)
    start = 0
    for parameter in model.parameters():
        positions = torch.arange(start, start + parameter.numel()) % len(values)
        parameter.data.copy_(values[positions].view_as(parameter))
        start += parameter.numel()
    assert start >= len(values)
    model.save_pretrained(folder)
    return folder


@pytest.mark.parametrize("to", ["hf", "megatron", "megatron-torch"])
@pytest.mark.parametrize(("stored", "wanted"), [(a, b) for a in DTYPES for b in DTYPES if a != b])
def test_equals_torch(tmp_path, stored, wanted, to):
    source = save_hard_model(tmp_path / "source", DTYPES[stored])
    layout = [] if to == "hf" else ["--tp", 2]
    output = convert(source, tmp_path / "cast", to, "--dtype", wanted, *layout)
    if to != "hf":
        output = convert(output, tmp_path / "back", "hf")
    expected = {name: tensor.to(DTYPES[wanted]) for name, tensor in read_safetensors(source).items()}
    assert_same_tensors(read_safetensors(output), expected)
    assert AutoConfig.from_pretrained(output).dtype == DTYPES[wanted]
