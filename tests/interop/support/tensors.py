"""Compare checkpoints bit for bit."""

import torch
from safetensors.torch import load_file


def read_safetensors(folder):
    tensors = {}
    for file in sorted(folder.glob("*.safetensors")):
        shard = load_file(file)
        assert not shard.keys() & tensors.keys(), f"{file} repeats a tensor"
        tensors |= shard
    assert tensors, f"{folder} holds no tensor"
    return tensors


def bytes_of(tensor):
    return tensor.contiguous().flatten().view(torch.uint8)


def same_bits(a, b):
    """Unlike `==`, this tells 0 from -0."""
    alike = a.dtype == b.dtype and a.shape == b.shape
    return alike and torch.equal(bytes_of(a), bytes_of(b))


def assert_same_tensors(found, expected):
    assert found.keys() == expected.keys(), f"only one side has {sorted(found.keys() ^ expected.keys())}"
    different = [name for name in expected if not same_bits(found[name], expected[name])]
    assert not different, f"these differ: {different}"


def assert_same_weights(folder, original):
    assert_same_tensors(read_safetensors(folder), read_safetensors(original))
