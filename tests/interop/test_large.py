"""One tensor, and so one file, above 4 GiB."""

import json
import shutil
import struct
import zipfile

import pytest
import torch
from safetensors import safe_open

from support import fixture_model
from support.cli import convert
from support.tensors import read_safetensors

EMBEDDING = "model.embed_tokens.weight"
ROWS, HIDDEN = 2**25 + 1024, 32  # 128 bytes a row
MARKED = [0, 2**24 - 1, 2**24, 2**25 - 1, 2**25, ROWS - 1]  # Beside 2 GiB and 4 GiB, and the ends.


def mark(row):
    return torch.arange(HIDDEN, dtype=torch.float32) + row % 1000


@pytest.fixture
def folder(tmp_path):
    yield tmp_path
    shutil.rmtree(tmp_path)


def write_sparse_model(folder):
    """The tied Qwen2 fixture with a huge embedding, which comes first so that the rest lies past 4 GiB."""
    small = read_safetensors(fixture_model("qwen2"))
    del small[EMBEDDING]
    header, end = {}, 0
    for name, shape in [(EMBEDDING, [ROWS, HIDDEN]), *((k, list(v.shape)) for k, v in small.items())]:
        begin, end = end, end + 4 * torch.Size(shape).numel()
        header[name] = {"dtype": "F32", "shape": shape, "data_offsets": [begin, end]}
    text = json.dumps(header).encode()
    folder.mkdir()
    with open(folder / "model.safetensors", "wb") as file:
        start = file.write(struct.pack("<Q", len(text)) + text)
        for row in MARKED:
            file.seek(start + 4 * HIDDEN * row)
            file.write(mark(row).numpy().tobytes())
        file.writelines(tensor.numpy().tobytes() for tensor in small.values())
    config = json.loads((fixture_model("qwen2") / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps({**config, "vocab_size": ROWS}))
    return small


def test_there_and_back(folder):
    small = write_sparse_model(folder / "source")
    checkpoint = convert(folder / "source", folder / "ranks", "megatron-torch")
    rank = checkpoint / "release" / "mp_rank_00" / "model_optim_rng.pt"
    assert zipfile.ZipFile(rank).testzip() is None
    model = torch.load(rank, mmap=True, weights_only=False)["model"]
    assert torch.equal(model["decoder.final_layernorm.weight"], small["model.norm.weight"])
    assert all(torch.equal(model["embedding.word_embeddings.weight"][row], mark(row)) for row in MARKED)

    with safe_open(convert(checkpoint, folder / "back", "hf") / "model.safetensors", "pt") as back:
        assert all(torch.equal(back.get_slice(EMBEDDING)[row], mark(row)) for row in MARKED)
        assert all(torch.equal(back.get_tensor(name), tensor) for name, tensor in small.items())
