"""The peer: compressed-tensors rounds each projection to nearest, without building a model.

Usage: torch_quantize.py SRC DST SCHEME. It writes its peak resident memory, in KiB, to descriptor 3.
"""

import os
import re
import sys
from pathlib import Path

from compressed_tensors.compressors import BaseCompressor
from compressed_tensors.quantization import preset_name_to_scheme
from compressed_tensors.quantization.utils import calculate_qparams
from safetensors.torch import load_file, save_file

SCHEMES = {"fp8-channel": ("FP8_DYNAMIC", "float-quantized"), "int4": ("W4A16", "pack-quantized")}


def compress(weight, preset, layout):
    scheme = preset_name_to_scheme(preset, ["Linear"])
    groups = weight.unflatten(1, (-1, scheme.weights.group_size or weight.shape[1]))
    scale, _ = calculate_qparams(groups.amin(-1), groups.amax(-1), scheme.weights)
    return BaseCompressor.get_value_from_registry(layout).compress(
        dict(weight=weight, weight_scale=scale), scheme
    )


def main(source, target, scheme):
    tensors = load_file(source / "model.safetensors")
    for name in [name for name in tensors if name.endswith("_proj.weight")]:
        parts = compress(tensors.pop(name), *SCHEMES[scheme])
        tensors |= {name.removesuffix("weight") + part: value.contiguous() for part, value in parts.items()}
    target.mkdir()
    save_file(tensors, target / "model.safetensors")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3])
    os.write(3, re.search(rb"VmHWM:\s*(\d+)", Path("/proc/self/status").read_bytes())[1])
