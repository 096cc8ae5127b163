"""`--dtype fp32` gives exactly the values that each owner's checkpoint stands for."""

import pytest
import torch
from transformers import FineGrainedFP8Config
from transformers.integrations.mxfp4 import convert_moe_packed_tensors

from support import quant_owners as owners
from support import quant_packers as packers
from support.cli import convert
from support.quant_addon import decode
from support.quant_models import (
    PARTIAL_BLOCKS,
    projections,
    read_config,
    replace_layers,
    save_model,
    with_layers,
)
from support.quant_samples import samples
from support.tensors import read_safetensors

NVFP4 = dict(
    num_bits=4,
    type="float",
    strategy="tensor_group",
    group_size=16,
    scale_dtype=torch.float8_e4m3fn,
    zp_dtype=torch.float8_e4m3fn,
)
COMPRESSED = {
    "fp8_tensor": (dict(owners.FP8_CHANNEL, strategy="tensor"), "float-quantized"),
    "fp8_channel": (owners.FP8_CHANNEL, "float-quantized"),
    "fp8_block": (dict(owners.FP8_CHANNEL, strategy="block", block_structure=[128, 128]), "float-quantized"),
    "int8": (owners.INT8, "int-quantized"),
    "int8_asymmetric": (dict(owners.INT8, symmetric=False), "int-quantized"),
    "int8_packed": (owners.INT8, "pack-quantized"),
    "int4": (owners.int4(128), "pack-quantized"),
    "int4_asymmetric": (owners.int4(32, symmetric=False), "pack-quantized"),
    "nvfp4": (NVFP4, "nvfp4-pack-quantized"),
}


def assert_reads_as(folder, expected):
    out = convert(folder, folder.with_name("out"), "hf", "--dtype", "fp32")
    found = read_safetensors(out)
    assert found.keys() == expected.keys()
    assert [name for name in expected if not torch.equal(found[name], expected[name].float())] == []
    assert "quantization_config" not in read_config(out)
    assert not (out / "hf_quant_config.json").exists()


def judge(folder, pack, config):
    """`pack` turns a weight into a layer's tensors and their values."""
    tensors = {name: tensor.clone() for name, tensor in read_safetensors(folder).items()}
    packed = {name: pack(weight) for name, weight in projections(tensors).items()}
    replace_layers(folder, {name: layer for name, (layer, _) in packed.items()}, quantization_config=config)
    assert_reads_as(
        folder, with_layers(tensors, {name: dict(weight=values) for name, (_, values) in packed.items()})
    )


@pytest.mark.parametrize(
    ("family", "sizes"),
    [("llama", {}), ("llama", PARTIAL_BLOCKS), ("qwen3_moe", {}), ("phi3", {})],
    ids=["whole", "partial", "experts", "fused"],
)
def test_block_fp8(tmp_path, family, sizes):
    def pack(weight):
        layer = owners.transformers_fp8(weight)
        scales = layer["weight_scale_inv"].kron(torch.ones(owners.BLOCK, owners.BLOCK))
        return layer, layer["weight"].float() * scales[: weight.shape[0], : weight.shape[1]]

    judge(
        save_model(tmp_path / "in", family, torch.bfloat16, **sizes), pack, FineGrainedFP8Config().to_dict()
    )


@pytest.mark.parametrize("family", ["llama", "qwen3_moe"])
@pytest.mark.parametrize("preset", ["FP8_DEFAULT_CFG", "NVFP4_DEFAULT_CFG", "W4A16_NVFP4_CFG"])
def test_modelopt(tmp_path, modelopt, preset, family):
    source = save_model(tmp_path / "source", family, torch.bfloat16)
    tensors, values = read_safetensors(source), modelopt.export_model(preset, source, tmp_path / "in")
    assert values.keys() == projections(tensors).keys()
    assert_reads_as(
        tmp_path / "in", with_layers(tensors, {name: dict(weight=value) for name, value in values.items()})
    )


@pytest.mark.parametrize(
    ("name", "family", "sizes"),
    [
        *((name, "llama", {}) for name in COMPRESSED),
        ("fp8_block", "llama", PARTIAL_BLOCKS),
        ("int4", "mixtral", {}),
    ],
    ids=[*COMPRESSED, "partial_blocks", "experts"],
)
def test_compressed_tensors(tmp_path, name, family, sizes):
    def pack(weight):
        layer = owners.compressed(weight, *COMPRESSED[name])
        return layer, owners.decompressed(layer, *COMPRESSED[name])

    judge(
        save_model(tmp_path / "in", family, torch.bfloat16, **sizes),
        pack,
        owners.compressed_config(*COMPRESSED[name]),
    )


def test_compressed_tensors_in_activation_order(tmp_path):
    """Published checkpoints have it, but the package no longer writes it."""
    config = owners.compressed_config(owners.int4(32), "pack-quantized")
    config["config_groups"]["group_0"]["weights"]["actorder"] = "group"
    folder = save_model(tmp_path / "in", dtype=torch.float16)
    judge(folder, lambda weight: packers.compressed_in_activation_order(weight, 32), config)


@pytest.mark.parametrize(
    ("family", "bits", "group_size", "sym", "desc_act"),
    [
        ("llama", 4, 128, True, False),
        ("llama", 4, 32, False, True),
        ("llama", 4, -1, False, False),
        ("llama", 8, 64, False, True),
        ("qwen3_moe", 4, 32, True, True),
        ("phi3", 4, 32, False, True),
    ],
)
def test_gptq(tmp_path, family, bits, group_size, sym, desc_act):
    options = dict(bits=bits, group_size=group_size, sym=sym, desc_act=desc_act)
    folder = save_model(tmp_path / "in", family, torch.float16)
    judge(folder, lambda weight: packers.gptq(weight, **options), dict(options, quant_method="gptq"))


@pytest.mark.parametrize(("family", "group_size"), [("qwen2", 128), ("mixtral", 32), ("phi3", 64)])
def test_awq(tmp_path, family, group_size):
    config = dict(quant_method="awq", bits=4, group_size=group_size, zero_point=True, version="gemm")
    judge(
        save_model(tmp_path / "in", family, torch.float16),
        lambda weight: packers.awq(weight, group_size),
        config,
    )


def test_mxfp4(tmp_path, modelopt):
    """ModelOpt packs it, and transformers' reader for gpt-oss gives the values."""
    weights = samples(torch.bfloat16)
    weight = torch.cat([weights[name] for name in ("random", "e2m1_ties", "zeros", "every_size")])
    layer, (rows, cols) = modelopt.export("mxfp4", dict(layer=weight))["layer"], weight.shape
    codes, scales = layer["weight"], layer["weight_scale"]
    expected = convert_moe_packed_tensors(codes.view(1, rows, -1, 16), scales[None], dtype=torch.float64)[0].T
    layout = dict(rows=rows, cols=cols, code="e2m1", packing="rows", blockRows=1, blockCols=32, zero=0)
    places = dict(codes=dict(pitch=cols // 2), scales=dict(dtype="fp8_e8m0", transposed=False))
    assert torch.equal(decode(tmp_path, codes, scales, layout | places).double(), expected)
