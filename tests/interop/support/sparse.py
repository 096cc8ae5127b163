"""Checkpoints of any size that take no room: real headers, and holes where the weights would be."""

import json
import math
import struct

ITEM_SIZES = {"F32": 4, "BF16": 2, "F8_E4M3": 1, "U8": 1}
SHARD_BYTES = 5 * 10**9


def size_of(dtype, shape):
    return ITEM_SIZES[dtype] * math.prod(shape)


def save(folder, tensors):
    """`tensors` goes from a name to (type, shape)."""
    shards = [{}]
    end = 0
    for name, (dtype, shape) in tensors.items():
        if end > SHARD_BYTES:
            shards.append({})
            end = 0
        start, end = end, end + size_of(dtype, shape)
        shards[-1][name] = dict(dtype=dtype, shape=shape, data_offsets=[start, end])

    weight_map = {}
    for number, entries in enumerate(shards, 1):
        name, header = f"model-{number:05d}-of-{len(shards):05d}.safetensors", json.dumps(entries).encode()
        with open(folder / name, "wb") as file:
            file.write(struct.pack("<Q", len(header)) + header)
            file.truncate(file.tell() + max(entry["data_offsets"][1] for entry in entries.values()))
        weight_map |= dict.fromkeys(entries, name)
    (folder / "model.safetensors.index.json").write_text(json.dumps(dict(weight_map=weight_map)))
