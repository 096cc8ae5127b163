"""The owners judge quantized models with latent attention, shared or stacked experts, and fused layers."""

import json

import pytest
import torch
from safetensors.torch import save_file
from transformers import CompressedTensorsConfig, Mxfp4Config
from transformers.integrations.finegrained_fp8 import Fp8Dequantize

from support.cli import convert
from support.quant_models import read_config, save_model, write_calibration
from support.tensors import assert_same_tensors, read_safetensors, same_bits
from test_quant_loaders import (
    IDS,
    assert_runtime_agrees,
    in_onnxruntime_as_written,
    load,
    logits_of,
    onnx_logits,
)

pytestmark = pytest.mark.filterwarnings("ignore:You passed `quantization_config`")


@pytest.mark.parametrize(
    ("family", "scheme"),
    [
        ("deepseek_v3", "fp8-block"),
        ("deepseek_v3", "int4"),
        ("glm4_moe", "fp8-channel"),
        ("qwen2_moe", "int8"),
        ("olmoe", "fp8-block"),
        ("gemma3_text", "int4"),
        ("phi3", "fp8-block"),
        ("phi3", "int4"),
        ("gpt_oss", "int8"),
    ],
)
def test_transformers_dequantizes_it(tmp_path, family, scheme):
    source = save_model(tmp_path / "in", family)
    excluded = ["--exclude", "experts"] if family == "gpt_oss" else []
    out = convert(source, tmp_path / "out", "hf", "--quantize", scheme, *excluded)
    options = (
        {} if scheme == "fp8-block" else dict(quantization_config=CompressedTensorsConfig(dequantize=True))
    )
    assert_runtime_agrees(out, logits_of(load(out, **options)), source)


@pytest.mark.parametrize("family", ["deepseek_v3", "gpt_oss"])
def test_onnxruntime_runs_it(tmp_path, family):
    source = save_model(tmp_path / "in", family)
    out = convert(source, tmp_path / "out", "onnx", "--quantize", "int4", "--group-size", 32)
    assert_runtime_agrees(out, onnx_logits(out, "INT4", in_onnxruntime_as_written, IDS), source)


@pytest.mark.parametrize("excluded", [[], ["--exclude", "model.layers.0"]], ids=["whole", "in part"])
def test_transformers_loads_mxfp4(tmp_path, excluded):
    source = save_model(tmp_path / "in", "gpt_oss")
    out = convert(source, tmp_path / "out", "hf", "--quantize", "mxfp4", *excluded)
    model = load(out, quantization_config=Mxfp4Config(dequantize=True)).float()
    assert_runtime_agrees(out, logits_of(model), source)
    ours, theirs = (
        read_safetensors(convert(out, tmp_path / "floats", "hf", "--dtype", "fp32")),
        model.state_dict(),
    )
    assert ours.keys() == theirs.keys()
    assert all(torch.equal(ours[name], theirs[name]) for name in ours)


@pytest.mark.parametrize("family", ["deepseek_v3", "phi3"])
def test_modelopt_writes_the_same(tmp_path, modelopt, family):
    source, theirs = save_model(tmp_path / "in", family), tmp_path / "theirs"
    modelopt.export_model("NVFP4_DEFAULT_CFG", source, theirs)
    text = write_calibration(tmp_path)
    ours = convert(source, tmp_path / "out", "hf", "--quantize", "nvfp4", "--calibrate", text)

    def tensors(folder, inputs):
        found = read_safetensors(folder).items()
        kept = {name: value for name, value in found if not name.endswith(("k_scale", "v_scale"))}
        return {name: value for name, value in kept.items() if name.endswith("input_scale") == inputs}

    assert_same_tensors(tensors(ours, False), tensors(theirs, False))
    torch.testing.assert_close(tensors(ours, True), tensors(theirs, True), rtol=1e-5, atol=0)


def in_whole_blocks(matrix):
    return torch.nn.functional.pad(matrix, (0, -matrix.shape[1] % 128, 0, -matrix.shape[0] % 128))


def test_block_fp8_as_deepseek_released_it(tmp_path):
    """transformers' dequantizer knows no partial blocks, so it is given padded codes."""
    plain = save_model(
        tmp_path / "plain", "deepseek_v3", qk_rope_head_dim=64, head_dim=64, num_hidden_layers=3
    )
    torch.manual_seed(0)
    tensors, expected = {}, {}
    for name, weight in read_safetensors(plain).items():
        tensors[name] = expected[name] = weight if name.endswith("correction_bias") else weight.bfloat16()
        if "_proj" in name:
            rows, cols = weight.shape
            scales = (1 + torch.rand(-(-rows // 128), -(-cols // 128))) / 2048
            codes = (in_whole_blocks(weight) * 1024).to(torch.float8_e4m3fn)
            tensors[name], tensors[f"{name}_scale_inv"] = codes[:rows, :cols].contiguous(), scales
            expected[name] = Fp8Dequantize(None)._dequantize_one(codes, scales, torch.bfloat16)[:rows, :cols]
    # Its last layer becomes the one for multi-token prediction.
    own = {f"{name}.weight": torch.ones(256) for name in ("enorm", "hnorm", "shared_head.norm")}
    own["eh_proj.weight"] = torch.randn(256, 512) / 16
    own["embed_tokens.weight"] = tensors["model.embed_tokens.weight"]
    own["shared_head.head.weight"] = tensors["lm_head.weight"]
    own = {f"model.layers.2.{name}": value.bfloat16().clone() for name, value in own.items()}
    save_file(tensors | own, plain / "model.safetensors")
    method = dict(quant_method="fp8", fmt="e4m3", scale_fmt="ue8m0", activation_scheme="dynamic")
    changes = dict(num_hidden_layers=2, num_nextn_predict_layers=1, dtype="bfloat16")
    changes["quantization_config"] = method | dict(weight_block_size=[128, 128])
    (plain / "config.json").write_text(json.dumps(read_config(plain) | changes))

    carried = convert(plain, tmp_path / "carried", "hf")
    assert read_config(carried)["quantization_config"] == changes["quantization_config"]
    ranks = convert(
        carried, tmp_path / "ranks", "megatron", "--tp", 2, "--ep", 2, "--dtype", "bf16", "--verify"
    )
    back = read_safetensors(convert(ranks, tmp_path / "back", "hf"))
    assert back.keys() == (expected | own).keys()
    assert all(same_bits(back[name], value.contiguous()) for name, value in (expected | own).items())
