"""What the tests of translation models share."""

import json
import shutil

import torch
from transformers import AutoModelForSeq2SeqLM, AutoTokenizer

from recipes.translators import corrected
from support import fixture_model
from support.cli import shardsmith

SENTENCES = [
    "translate English to German: The house is wonderful.",
    "translate English to French: How old are you?",
    "summarize: The tower is 324 metres tall, about the same height as an 81-storey building.",
    "Answer the question: what is the capital of Italy?",
]


def load(folder):
    """The model in FP32. It fails on whatever transformers objects to."""
    model, info = AutoModelForSeq2SeqLM.from_pretrained(
        folder, dtype=torch.float32, attn_implementation="eager", output_loading_info=True
    )
    assert not any(info.values()), info
    return corrected(model.eval())


def add_tokenizer(folder):
    """That of the Llama fixture, which has as many tokens."""
    for name in "tokenizer.json", "tokenizer_config.json":
        shutil.copy(fixture_model("llama") / name, folder)
    return folder


def write_lines(path, lines):
    path.write_text("".join(f"{line}\n" for line in lines))
    return path


def flags_of(settings):
    return [word for key, value in settings.items() for word in (f"--{key.replace('_', '-')}", value)]


def generated(source, lines, folder, *flags):
    return shardsmith("generate", source, "--data", write_lines(folder / "input.txt", lines), *flags)[
        "outputs"
    ]


def expected_tokens(model, ids, **settings):
    """Without the decoder's first token, which is given."""
    return model.generate(torch.tensor([ids]), do_sample=False, **settings)[0, 1:].tolist()


def tokenizer_of(source):
    return AutoTokenizer.from_pretrained(source)


def read_json(path):
    return json.loads(path.read_text())
