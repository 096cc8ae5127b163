"""`--quantize` writes what each owner's code makes of the same weights: names, types and bytes."""

import itertools

import pytest
import torch

from support import quant_owners as owners
from support.cli import convert
from support.quant_addon import TYPE_NAMES
from support.quant_models import (
    PARTIAL_BLOCKS,
    fused_groups,
    projections,
    read_config,
    replace_layers,
    save_model,
    with_layers,
    write_calibration,
)
from support.quant_samples import TYPES, samples
from support.tensors import assert_same_tensors, assert_same_weights, read_safetensors

each_source = pytest.mark.parametrize(
    ("family", "dtype"),
    [*(("llama", dtype) for dtype in TYPES), ("qwen3_moe", torch.bfloat16)],
    ids=[*(TYPE_NAMES[dtype] for dtype in TYPES), "experts"],
)


def hard_model(folder, family, dtype, must_run=False, **sizes):
    """Its projections are the samples in turn, but for those that overflow a model that must run."""
    weights = projections(read_safetensors(save_model(folder, family, dtype, **sizes)))
    chosen = [matrix for matrix in samples(dtype, (384, 384)).values() if not must_run or matrix.max() < 1e5]
    matrices = itertools.cycle(chosen)
    layers = {
        name: dict(weight=next(matrices)[: len(weight), : weight.shape[1]])
        for name, weight in weights.items()
    }
    replace_layers(folder, layers)
    return read_safetensors(folder)


def assert_writes(folder, options, tensors, quantize):
    found = read_safetensors(convert(folder / "in", folder / "out", "hf", "--quantize", *options))
    layers = {name: quantize(weight) for name, weight in projections(tensors).items()}
    assert_same_tensors(found, with_layers(tensors, layers))


@each_source
@pytest.mark.parametrize("sizes", [{}, PARTIAL_BLOCKS], ids=["whole", "partial"])
def test_block_fp8(tmp_path, family, dtype, sizes):
    assert_writes(
        tmp_path, ["fp8-block"], hard_model(tmp_path / "in", family, dtype, **sizes), owners.transformers_fp8
    )


@each_source
@pytest.mark.parametrize(
    ("options", "arguments", "layout"),
    [
        (["fp8-channel"], owners.FP8_CHANNEL, "float-quantized"),
        (["int8"], owners.INT8, "pack-quantized"),
        (["int4"], owners.int4(128), "pack-quantized"),
        (["int4", "--group-size", 32], owners.int4(32), "pack-quantized"),
    ],
    ids=["fp8", "int8", "int4", "int4_by_32"],
)
def test_compressed_tensors(tmp_path, family, dtype, options, arguments, layout):
    tensors = hard_model(tmp_path / "in", family, dtype)
    assert_writes(tmp_path, options, tensors, lambda weight: owners.compressed(weight, arguments, layout))


def without_ranges(tensors):
    ranges = ".input_scale", ".k_scale", ".v_scale"
    return {name: tensor for name, tensor in tensors.items() if not name.endswith(ranges)}


def by_modelopt(modelopt, scheme, tensors):
    """Its exporter shares scales among fused layers for NVFP4 only, so its code for that is called here."""
    weights = projections(tensors)
    return without_ranges(with_layers(tensors, modelopt.export(scheme, weights, fused_groups(weights))))


@each_source
def test_fp8(tmp_path, modelopt, family, dtype):
    tensors = hard_model(tmp_path / "in", family, dtype, must_run=True)
    out = convert(
        tmp_path / "in",
        tmp_path / "out",
        "hf",
        "--quantize",
        "fp8",
        "--calibrate",
        write_calibration(tmp_path),
    )
    assert_same_tensors(without_ranges(read_safetensors(out)), by_modelopt(modelopt, "fp8", tensors))


@each_source
def test_nvfp4_without_ranges(tmp_path, modelopt, family, dtype):
    tensors = hard_model(tmp_path / "in", family, dtype)
    out = convert(tmp_path / "in", tmp_path / "out", "hf", "--quantize", "nvfp4")
    assert_same_tensors(read_safetensors(out), by_modelopt(modelopt, "nvfp4", tensors))


def test_dtype_rounds_the_weights_first(tmp_path, modelopt):
    tensors = hard_model(tmp_path / "in", "llama", torch.float32, must_run=True)
    out = convert(tmp_path / "in", tmp_path / "out", "hf", "--quantize", "nvfp4", "--dtype", "bf16")
    rounded = {name: tensor.bfloat16() for name, tensor in tensors.items()}
    assert_same_tensors(read_safetensors(out), by_modelopt(modelopt, "nvfp4", rounded))


def settings(folder):
    beside = read_config(folder, "hf_quant_config.json")["quantization"]
    inline = read_config(folder)["quantization_config"]
    shared = [inline[key] for key in ("quant_method", "quant_algo", "config_groups")]
    return *shared, beside["quant_algo"], beside.get("group_size")


def input_scales(folder):
    return {
        name: tensor for name, tensor in read_safetensors(folder).items() if name.endswith(".input_scale")
    }


@pytest.mark.parametrize("scheme", ["fp8", "nvfp4"])
def test_calibration_and_configs_are_those_of_modelopt(tmp_path, modelopt, scheme):
    source, theirs = save_model(tmp_path / "in"), tmp_path / "theirs"
    modelopt.export_model(f"{scheme.upper()}_DEFAULT_CFG", source, theirs)
    ours = convert(
        source, tmp_path / "out", "hf", "--quantize", scheme, "--calibrate", write_calibration(tmp_path)
    )
    assert settings(ours) == settings(theirs)
    assert input_scales(theirs)
    # Both run in FP32, where only the order of sums differs.
    torch.testing.assert_close(input_scales(ours), input_scales(theirs), rtol=1e-5, atol=0)


def test_nvfp4_experts_are_those_of_a_whole_export(tmp_path, modelopt):
    source, theirs = save_model(tmp_path / "in", "qwen3_moe", torch.bfloat16), tmp_path / "theirs"
    modelopt.export_model("W4A16_NVFP4_CFG", source, theirs)
    ours = convert(source, tmp_path / "out", "hf", "--quantize", "nvfp4")
    assert_same_weights(ours, theirs)
    assert settings(ours) == settings(theirs)
