"""`--to onnx` at full size: the real GPT-2, and a model beyond the 2 GiB that a protobuf can hold."""

import json
import shutil
import struct

import numpy as np
import pytest
import torch
from transformers import AutoTokenizer

from recipes.models import build
from support import hf
from support.cli import convert
from support.decoders import OnnxDecoder, assert_within, batch_of, compare, distances, transformers_steps
from support.graphs import check_in_full, read_graph
from support.tensorrt import objections
from support.tensors import read_safetensors
from test_hub_gpt2 import HUB_ID, PROMPT, TOLERANCE, greedy_text

EMBEDDING = "model.embed_tokens.weight"
ROWS, HIDDEN = 2**21 + 1024, 256  # 1 KiB a row
MARKED = np.array([0, 2**20, 2**21 - 1, 2**21, ROWS - 1])  # Beside 2 GiB, and the ends.


@pytest.fixture
def folder(tmp_path):
    yield tmp_path
    shutil.rmtree(tmp_path)


def test_the_real_gpt2(folder):
    out = convert(HUB_ID, folder / "onnx", "onnx")
    check_in_full(out)
    assert objections(read_graph(out)) == []
    decoder, original, tokenizer = OnnxDecoder(out), hf.load(HUB_ID)[0], AutoTokenizer.from_pretrained(out)
    prompt = tokenizer(PROMPT).input_ids
    ids = decoder.generate(prompt, 24)
    assert tokenizer.decode(ids) == greedy_text(original, HUB_ID)
    assert_within(compare(decoder, original, batch_of([ids]), [len(prompt), 1, 1, 22]), TOLERANCE)


def spread_embedding(folder):
    """Move the rows of a saved model's embedding to MARKED, among zeros that take no room on disk."""
    others = {name: tensor.clone() for name, tensor in read_safetensors(folder).items()}
    rows = others.pop(EMBEDDING)
    header, end = {}, 0
    for name, shape in [(EMBEDDING, [ROWS, HIDDEN]), *((k, list(v.shape)) for k, v in others.items())]:
        begin, end = end, end + 4 * torch.Size(shape).numel()
        header[name] = {"dtype": "F32", "shape": shape, "data_offsets": [begin, end]}
    text = json.dumps(header).encode()
    with open(folder / "model.safetensors", "wb") as file:
        start = file.write(struct.pack("<Q", len(text)) + text)
        for index, row in zip(MARKED, rows, strict=True):
            file.seek(start + 4 * HIDDEN * index)
            file.write(row.numpy().tobytes())
        file.writelines(tensor.numpy().tobytes() for tensor in others.values())
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps({**config, "vocab_size": ROWS}))


def test_a_model_above_2_gib(folder):
    """Its embedding is tied, so the marked tokens behave as the small model's do, and the rest get zeros."""
    small = build("qwen2", vocab_size=len(MARKED), hidden_size=HIDDEN, head_dim=4, num_hidden_layers=2)
    small.save_pretrained(folder / "source")
    spread_embedding(folder / "source")
    out = convert(folder / "source", folder / "onnx", "onnx")
    assert (out / "model.onnx_data").stat().st_size > 2**31
    check_in_full(out)

    ids, steps = np.array([[4, 0, 3, 2, 1]]), [4, 1]
    found = list(OnnxDecoder(out).steps(batch_of(MARKED[ids]), steps))
    assert not any(np.delete(step.logits, MARKED, axis=2).any() for step in found)
    marked = [step._replace(logits=step.logits[..., MARKED]) for step in found]
    batch = batch_of(ids)
    assert_within(distances(marked, transformers_steps(small, batch, steps), batch.mask))
