"""Each recipe of the addon gives the bytes of its owner's code."""

import pytest
import torch

from support import quant_owners as owners
from support.quant_addon import TYPE_NAMES, Encoded, drive, encode, encode_job
from support.quant_samples import SHAPE, TYPES, noise, samples
from support.tensors import bytes_of

ROWS, COLS = SHAPE

# A source in another type is rounded to the owner's first.
each_type = pytest.mark.parametrize(
    ("dtype", "precision"),
    [*zip(TYPES, TYPES, strict=True), (torch.float32, torch.bfloat16)],
    ids=TYPE_NAMES.get,
)


def encoding(recipe, code, block, precision, scale_type="fp32", packing="rows"):
    sizes = dict(blockRows=block[0], blockCols=block[1], precision=TYPE_NAMES[precision])
    return dict(recipe=recipe, code=code, packing=packing, scaleType=scale_type, **sizes)


def weights_and_held(dtype, precision, shape=SHAPE):
    held = {name: weight.to(precision) for name, weight in samples(dtype, shape).items()}
    held = {name: weight for name, weight in held.items() if weight.isfinite().all()}
    return {name: weight for name, weight in samples(dtype, shape).items() if name in held}, held


def assert_same_bytes(found, expected):
    """`expected` has the owner's codes and scales by name."""
    assert found.keys() == expected.keys()
    different = {
        f"{name} {part}": int((ours != bytes_of(theirs)).sum())
        for name in found
        for part, ours, theirs in zip(Encoded._fields, found[name], expected[name], strict=True)
    }
    assert not {place: count for place, count in different.items() if count}


@each_type
@pytest.mark.parametrize(
    ("scheme", "code", "block", "options"),
    [
        ("fp8", "e4m3", SHAPE, {}),
        ("int4", "int4", (1, 128), dict(packing="row pairs")),
        ("nvfp4", "e2m1", (1, 16), dict(scale_type="fp8_e4m3")),
        ("mxfp4", "e2m1", (1, 32), dict(scale_type="fp8_e8m0")),
    ],
    ids=["fp8", "int4", "nvfp4", "mxfp4"],
)
def test_modelopt(tmp_path, modelopt, scheme, code, block, options, dtype, precision):
    weights, held = weights_and_held(dtype, precision)
    found = encode(tmp_path, weights, encoding(f"modelopt-{scheme}", code, block, precision, **options))
    layers = modelopt.export(scheme, held)
    assert_same_bytes(
        found, {name: (layer["weight"], layer["weight_scale"]) for name, layer in layers.items()}
    )


def test_modelopt_int4_along_the_rows(tmp_path, modelopt):
    """ONNX wants the same codes with neighbours in a byte."""
    weights = samples(torch.float16)
    found = encode(tmp_path, weights, encoding("modelopt-int4", "int4", (1, 128), torch.float16))

    def repacked(pairs):
        codes = torch.stack([pairs & 15, pairs >> 4], 1).view(SHAPE)
        return codes[:, ::2] | codes[:, 1::2] << 4

    layers = modelopt.export("int4", weights)
    expected = {name: (repacked(layer["weight"]), layer["weight_scale"]) for name, layer in layers.items()}
    assert_same_bytes(found, expected)


@pytest.mark.parametrize("scheme", ["fp8", "nvfp4"])
def test_modelopt_input_scales(modelopt, scheme):
    amaxes = [0.0, 1e-30, 0.1, 1.0, 7.3, 448.0, 3e38]
    found = drive([dict(kind="scaleOf", recipe=f"modelopt-{scheme}", amax=amax) for amax in amaxes])
    layers = [modelopt.export(scheme, dict(layer=noise((16, 16), 0)), input_amax=amax) for amax in amaxes]
    assert found == [layer["layer"]["input_scale"].item() for layer in layers]


@each_type
@pytest.mark.parametrize("shape", [SHAPE, (300, 176)], ids=["whole", "partial"])
def test_transformers(tmp_path, shape, dtype, precision):
    weights, held = weights_and_held(dtype, precision, shape)
    found = encode(tmp_path, weights, encoding("transformers-fp8", "e4m3", (128, 128), precision))
    assert_same_bytes(
        found, {name: owners.transformers_fp8(weight).values() for name, weight in held.items()}
    )


@each_type
@pytest.mark.parametrize(
    ("code", "cols", "arguments", "layout"),
    [
        ("e4m3", COLS, owners.FP8_CHANNEL, "float-quantized"),
        ("int8", COLS, owners.INT8, "int-quantized"),
        ("uint8", COLS, owners.INT8, "pack-quantized"),
        ("uint4", 128, owners.int4(128), "pack-quantized"),
        ("uint4", 8, owners.int4(8), "pack-quantized"),
    ],
    ids=["fp8", "int8", "int8_packed", "int4", "int4_by_8"],
)
def test_compressed_tensors(tmp_path, code, cols, arguments, layout, dtype, precision):
    weights, held = weights_and_held(dtype, precision)
    wanted = encoding("compressed-tensors", code, (1, cols), precision, TYPE_NAMES[precision])
    layers = {name: owners.compressed(weight, arguments, layout) for name, weight in held.items()}
    codes = "weight_packed" if layout == "pack-quantized" else "weight"
    expected = {name: (layer[codes], layer["weight_scale"]) for name, layer in layers.items()}
    assert_same_bytes(encode(tmp_path, weights, wanted), expected)


@each_type
def test_the_formula_of_tensorrt_llm(tmp_path, dtype, precision):
    """Its package needs a GPU, so this is its arithmetic in torch and not its code."""

    def by_rows(weight):
        scales = (weight.float().abs().amax(1, keepdim=True) / 448).clamp_min(1 / (448 * 512))
        return (weight / scales).clamp(-448, 448).to(torch.float8_e4m3fn), scales

    weights, held = weights_and_held(dtype, precision)
    found = encode(tmp_path, weights, encoding("trtllm-fp8", "e4m3", (1, COLS), precision))
    assert_same_bytes(found, {name: by_rows(weight) for name, weight in held.items()})


@pytest.mark.parametrize(
    ("code", "cols", "arguments", "layout"),
    [("e4m3", COLS, owners.FP8_CHANNEL, "float-quantized"), ("uint4", 32, owners.int4(32), "pack-quantized")],
    ids=["fp8", "int4"],
)
def test_the_error_is_of_the_decoded_values_against_the_source(tmp_path, code, cols, arguments, layout):
    weight = noise(SHAPE, 0)
    wanted = encoding("compressed-tensors", code, (1, cols), torch.bfloat16, "bf16")
    [found] = drive([encode_job(tmp_path / "weight", weight, wanted)])
    values = owners.decompressed(owners.compressed(weight.bfloat16(), arguments, layout), arguments, layout)
    assert found["squaredError"] == pytest.approx((values.double() - weight).square().sum().item(), rel=1e-6)
    assert found["squaredSize"] == pytest.approx(weight.double().square().sum().item(), rel=1e-6)
