"""The addon's encoders and decoders, by way of quant_driver.mjs."""

import json
import subprocess
from typing import NamedTuple

import torch

from support import INTEROP
from support.tensors import bytes_of

TYPE_NAMES = {torch.float32: "fp32", torch.bfloat16: "bf16", torch.float16: "fp16"}
SCALE_SIZES = dict(fp32=4, bf16=2, fp16=2, fp8_e4m3=1, fp8_e8m0=1)


class Encoded(NamedTuple):
    """Both as bytes. Where blocks have no scales, the global one stands in."""

    codes: torch.Tensor
    scales: torch.Tensor


def drive(jobs):
    command = ["node", INTEROP / "support" / "quant_driver.mjs"]
    done = subprocess.run(command, input=json.dumps(jobs, default=str), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def write_raw(path, tensor):
    path.write_bytes(bytes_of(tensor).numpy().tobytes())
    return path


def read_raw(path):
    return torch.frombuffer(bytearray(path.read_bytes()), dtype=torch.uint8)


def encode_job(stem, weight, encoding):
    rows, cols = weight.shape
    blocks = -(-rows // encoding["blockRows"]) * -(-cols // encoding["blockCols"])

    def blank(suffix, size):
        return write_raw(stem.with_suffix(suffix), torch.full([size], 0xA5, dtype=torch.uint8))

    has_scales = encoding["recipe"] != "modelopt-fp8"
    return dict(
        kind="encode",
        source=write_raw(stem, weight),
        rows=rows,
        cols=cols,
        dtype=TYPE_NAMES[weight.dtype],
        encoding=encoding,
        codes=blank(".codes", rows * cols // (2 if encoding["code"] in ("e2m1", "int4", "uint4") else 1)),
        scales=blank(".scales", blocks * SCALE_SIZES[encoding["scaleType"]]) if has_scales else None,
    )


def encode(folder, weights, encoding):
    """`weights` are matrices by name, and so is the result."""
    jobs = [encode_job(folder / name, weight, encoding) for name, weight in weights.items()]

    def encoded(job, result):
        scales = read_raw(job["scales"]) if job["scales"] else bytes_of(torch.tensor(float(result["global"])))
        return Encoded(read_raw(job["codes"]), scales)

    return dict(zip(weights, map(encoded, jobs, drive(jobs)), strict=True))


def decode(folder, codes, scales, packed):
    files = dict(codes=write_raw(folder / "codes", codes), scales=write_raw(folder / "scales", scales))
    drive([dict(kind="decode", packed=packed, target=folder / "values", **files)])
    return read_raw(folder / "values").view(torch.float32).view(packed["rows"], packed["cols"])
