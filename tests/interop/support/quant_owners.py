"""What the code of transformers or of compressed-tensors saves for one weight."""

from types import SimpleNamespace

import torch
from compressed_tensors.compressors import BaseCompressor, compress_module
from compressed_tensors.compressors.nvfp4.helpers import unpack_fp4_from_uint8
from compressed_tensors.quantization import (
    QuantizationArgs,
    QuantizationConfig,
    QuantizationScheme,
    dequantize,
    initialize_module_for_quantization,
)
from compressed_tensors.quantization.utils import calculate_qparams, generate_gparam
from transformers import FineGrainedFP8Config
from transformers.integrations.finegrained_fp8 import Fp8Quantize

from support.quant_modelopt import linear_of

BLOCK = 128
FP8_CHANNEL = dict(num_bits=8, type="float", strategy="channel")
INT8 = dict(num_bits=8, type="int", strategy="channel")


def int4(group_size, **rest):
    return dict(num_bits=4, type="int", strategy="group", group_size=group_size, **rest)


def padded(weight, rows, cols):
    return torch.nn.functional.pad(weight, (0, -weight.shape[1] % cols, 0, -weight.shape[0] % rows))


def transformers_fp8(weight):
    """It passes over a weight with partial blocks. Zeros complete them without changing an amax."""
    quantizer = Fp8Quantize(SimpleNamespace(quantization_config=FineGrainedFP8Config()))
    tensors = quantizer.convert({"layer.weight": padded(weight, BLOCK, BLOCK)})
    codes = tensors["layer.weight"][: weight.shape[0], : weight.shape[1]]
    return dict(weight=codes.contiguous(), weight_scale_inv=tensors["layer.weight_scale_inv"])


def observed(weight, args):
    """The values that share each scale, along the last axis. The observers are not part of the package."""
    if args.strategy == "tensor":
        return weight.reshape(1, -1)
    rows, cols = args.block_structure or (1, args.group_size or weight.shape[1])
    return padded(weight, rows, cols).unfold(0, rows, rows).unfold(1, cols, cols).flatten(2)


def scheme_of(arguments, layout):
    return QuantizationScheme(targets=["Linear"], weights=QuantizationArgs(**arguments), format=layout)


@torch.no_grad()
def compressed(weight, arguments, layout):
    scheme, layer = scheme_of(arguments, layout), linear_of(weight.clone())
    initialize_module_for_quantization(layer, scheme)
    global_scale = None
    if scheme.weights.strategy == "tensor_group":
        global_scale = layer.weight_global_scale.copy_(generate_gparam(*weight.aminmax()))
    ranges = observed(weight, scheme.weights).aminmax(dim=-1)
    scale, zero_point = calculate_qparams(*ranges, scheme.weights, global_scale)
    layer.weight_scale.copy_(scale)
    layer.weight_zero_point.copy_(zero_point)
    compress_module(layer)
    return layer.state_dict()


def decompressed(tensors, arguments, layout):
    """In FP32. The package computes in the scales' type, and its NVFP4 decompressor always in BF16."""
    scheme, scale = scheme_of(arguments, layout), tensors["weight_scale"].float()
    if layout == "nvfp4-pack-quantized":
        rows, pairs = tensors["weight_packed"].shape
        codes = unpack_fp4_from_uint8(tensors["weight_packed"], rows, 2 * pairs, torch.float32)
        return dequantize(codes, scale, args=scheme.weights, global_scale=tensors["weight_global_scale"])
    compressor = BaseCompressor.get_value_from_registry(layout)
    return compressor.decompress(dict(tensors, weight_scale=scale), scheme)["weight"]


def compressed_config(arguments, layout):
    groups = dict(group_0=scheme_of(arguments, layout))
    config = QuantizationConfig(
        config_groups=groups, format=layout, quantization_status="compressed", ignore=["lm_head"]
    )
    return config.model_dump(mode="json")
