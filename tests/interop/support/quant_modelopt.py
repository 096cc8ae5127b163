"""ModelOpt's quantizers and exporter. Run as a module, it serves them; `ModelOpt` is the other end."""

import contextlib
import copy
import json
import sys
import tempfile
from pathlib import Path

import torch
from safetensors.torch import load_file, save_file

from support.quant_samples import CALIBRATION_IDS
from support.server import serve
from support.tensors import read_safetensors

PRESETS = {
    "fp8": "FP8_DEFAULT_CFG",
    "nvfp4": "NVFP4_DEFAULT_CFG",
    "int4": "INT4_BLOCKWISE_WEIGHT_ONLY_CFG",
    "mxfp4": "MXFP4_DEFAULT_CFG",
}


class ModelOpt:
    def __init__(self, ask, folder):
        self.ask, self.folder = ask, folder

    def export(self, scheme, weights, fused=(), input_amax=1.0):
        """Return the tensors of each of `weights`, by name. The names in a list of `fused` share scales."""
        source, target = self.folder / "source", self.folder / "target"
        save_file({name: weight.contiguous().clone() for name, weight in weights.items()}, source)
        self.ask(["export", scheme, str(source), str(target), fused, input_amax])
        layers = {name: {} for name in weights}
        for key, tensor in load_file(target).items():
            name, part = key.rsplit(".", 1)
            layers[name][part] = tensor.clone()
        return layers

    def export_model(self, preset, source, target):
        """Write a checkpoint, and return the FP32 weight that ModelOpt decodes for each packed layer."""
        self.ask(["export_model", preset, str(source), str(target), str(self.folder / "target")])
        return {name: weight.clone() for name, weight in load_file(self.folder / "target").items()}


@contextlib.contextmanager
def start():
    with serve("modelopt", __name__) as ask, tempfile.TemporaryDirectory() as folder:
        yield ModelOpt(ask, Path(folder))


def linear_of(weight):
    layer = torch.nn.Linear(*reversed(weight.shape), bias=False, device="meta")
    layer.weight = torch.nn.Parameter(weight)
    return layer


def export(scheme, source, target, fused, input_amax):
    import modelopt.torch.quantization as mtq
    from modelopt.torch.export.quant_utils import preprocess_linear_fusion
    from modelopt.torch.export.unified_export_hf import _export_quantized_weight

    def calibrate(model):
        for layer in model:
            layer(torch.full([1, layer.in_features], input_amax, dtype=layer.weight.dtype))

    weights = load_file(source)
    model = torch.nn.ModuleList(map(linear_of, weights.values()))
    mtq.quantize(model, copy.deepcopy(getattr(mtq, PRESETS[scheme])), calibrate)
    layers = dict(zip(weights, model, strict=True))
    for names in fused:
        preprocess_linear_fusion([layers[name] for name in names])
    tensors = {}
    for name, layer in layers.items():
        _export_quantized_weight(layer, layer.weight.dtype)
        tensors |= {f"{name}.{part}": value for part, value in layer.state_dict().items() if "." not in part}
    save_file({name: tensor.contiguous().clone() for name, tensor in tensors.items()}, target)


def decoded(tensors, name):
    from modelopt.torch.export.quant_utils import from_quantized_weight
    from modelopt.torch.quantization.qtensor import NVFP4QTensor

    codes, scale = tensors[f"{name}.weight"], tensors[f"{name}.weight_scale"]
    if codes.dtype != torch.uint8:
        return from_quantized_weight(codes, scale, "fp8", torch.float32)
    packed = NVFP4QTensor((len(codes), 2 * codes.shape[1]), torch.float32, codes)
    return packed.dequantize(
        scale=scale, double_scale=tensors[f"{name}.weight_scale_2"], block_sizes={-1: 16}
    )


def export_model(preset, source, target, values_file):
    import modelopt.torch.quantization as mtq
    from modelopt.torch.export import export_hf_checkpoint
    from transformers import AutoModelForCausalLM

    model = AutoModelForCausalLM.from_pretrained(source)
    mtq.quantize(
        model, copy.deepcopy(getattr(mtq, preset)), lambda model: model(torch.tensor([CALIBRATION_IDS]))
    )
    export_hf_checkpoint(model, export_dir=target)
    tensors = read_safetensors(Path(target))
    names = [name.removesuffix(".weight_scale") for name in tensors if name.endswith(".weight_scale")]
    save_file({name: decoded(tensors, name) for name in names}, values_file)


def main():
    torch.set_num_threads(1)
    for line in sys.stdin:
        with contextlib.redirect_stdout(sys.stderr), torch.no_grad():
            job, *arguments = json.loads(line)
            dict(export=export, export_model=export_model)[job](*arguments)
        print("null", flush=True)


if __name__ == "__main__":
    main()
