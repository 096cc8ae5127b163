"""The three graphs of an encoder-decoder, driven as optimum drives them, against transformers."""

import numpy as np
import onnx
import onnxruntime
import pytest
import torch

from recipes.translators import build, logits_of, token_ids
from support import FP32_TOLERANCE, fixture_model
from support.cli import convert

FILES = ["encoder_model.onnx", "decoder_model.onnx", "decoder_with_past_model.onnx"]


def run(path, values):
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    outputs = session.run(None, {one.name: values[one.name] for one in session.get_inputs()})
    return {one.name: value for one, value in zip(session.get_outputs(), outputs, strict=True)}


@pytest.mark.parametrize("name", ["fsmt", "bart", "m2m_100", "t5", "flan_t5"])
def test_a_padded_batch_through_the_caches(tmp_path, name):
    folder, model, ids = convert(fixture_model(name), tmp_path / "out", "onnx"), build(name), token_ids()
    for file in FILES:
        onnx.checker.check_model(folder / file, full_check=True)
    mask = torch.ones_like(ids["input_ids"])
    mask[1, 9:], ids["input_ids"][1, 9:] = 0, model.config.pad_token_id
    encoder, first, later = (folder / file for file in FILES)
    encoded = run(encoder, dict(input_ids=ids["input_ids"].numpy(), attention_mask=mask.numpy()))
    values = dict(encoder_hidden_states=encoded["last_hidden_state"], encoder_attention_mask=mask.numpy())
    logits = []
    for step, tokens in enumerate(ids["decoder_input_ids"].split([5, 1, 1, 4, 1], dim=1)):
        outputs = run(later if step else first, dict(values, input_ids=tokens.numpy()))
        logits.append(outputs.pop("logits"))
        values |= {key.replace("present", "past_key_values"): value for key, value in outputs.items()}
    assert {"past_key_values.2.encoder.key", "past_key_values.0.decoder.value"} < set(values)
    expected = logits_of(model, dict(ids, attention_mask=mask)).numpy()
    assert np.abs(np.concatenate(logits, axis=1) - expected).max() <= FP32_TOLERANCE
