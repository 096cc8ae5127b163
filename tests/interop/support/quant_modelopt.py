"""ModelOpt's quantizers and exporter. Run as a module, it serves them; `ModelOpt` is the other end."""

import contextlib
import copy
import json
import sys
import tempfile
from pathlib import Path

import torch
from safetensors.torch import load_file, save_file

from support.server import serve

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
        self.ask([scheme, str(source), str(target), fused, input_amax])
        layers = {name: {} for name in weights}
        for key, tensor in load_file(target).items():
            name, part = key.rsplit(".", 1)
            layers[name][part] = tensor.clone()
        return layers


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


def main():
    torch.set_num_threads(1)
    for line in sys.stdin:
        with contextlib.redirect_stdout(sys.stderr), torch.no_grad():
            export(*json.loads(line))
        print("null", flush=True)


if __name__ == "__main__":
    main()
