"""One way to feed tokens, step by step through a cache, to an ONNX file and to transformers."""

from typing import NamedTuple

import numpy as np
import onnx
import onnxruntime
import torch
from onnx.reference import ReferenceEvaluator
from transformers import DynamicCache

from support import FP32_TOLERANCE


class Batch(NamedTuple):
    ids: np.ndarray
    mask: np.ndarray
    positions: np.ndarray


class Step(NamedTuple):
    logits: np.ndarray
    cache: dict  # By the part of a name that follows `present.`, such as `0.key`.


def batch_of(ids, mask=None):
    """Positions count the real tokens, as they do in `generate`."""
    ids = np.asarray(ids, np.int64)
    mask = np.ones_like(ids) if mask is None else np.asarray(mask, np.int64)
    return Batch(ids, mask, np.maximum(mask.cumsum(1) - 1, 0))


def feeds(batch, lengths):
    end = 0
    for length in lengths:
        start, end = end, end + length
        yield dict(
            input_ids=batch.ids[:, start:end],
            attention_mask=batch.mask[:, :end],
            position_ids=batch.positions[:, start:end],
        )
    assert end == batch.ids.shape[1], "the steps must use every token"


def in_onnxruntime(path):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])


def in_reference_evaluator(path):
    return ReferenceEvaluator(onnx.load(path))


class OnnxDecoder:
    """Knows only what the file declares."""

    def __init__(self, folder, start=in_onnxruntime):
        self.graph = onnx.load(folder / "model.onnx", load_external_data=False).graph
        self.session = start(folder / "model.onnx")

    def empty_cache(self, rows):
        cache = {}
        for value in self.graph.input:
            if value.name.startswith("past_key_values."):
                tensor = value.type.tensor_type
                _, heads, _, size = (dim.dim_value for dim in tensor.shape.dim)
                dtype = onnx.helper.tensor_dtype_to_np_dtype(tensor.elem_type)
                cache[value.name.removeprefix("past_key_values.")] = np.zeros((rows, heads, 0, size), dtype)
        return cache

    def step(self, feed, cache):
        past = {f"past_key_values.{name}": value for name, value in cache.items()}
        logits, *present = self.session.run(["logits", *(f"present.{name}" for name in cache)], feed | past)
        return Step(logits, dict(zip(cache, present, strict=True)))

    def steps(self, batch, lengths):
        cache = self.empty_cache(len(batch.ids))
        for feed in feeds(batch, lengths):
            step = self.step(feed, cache)
            cache = step.cache
            yield step

    def generate(self, prompt, count):
        """Greedy tokens after a list of ids."""
        ids, seen, cache = list(prompt), 0, self.empty_cache(1)
        for _ in range(count):
            *_, feed = feeds(batch_of([ids]), [seen, len(ids) - seen])
            logits, cache = self.step(feed, cache)
            seen = len(ids)
            ids.append(int(logits[0, -1].argmax()))
        return ids


@torch.no_grad()
def transformers_steps(model, batch, lengths):
    cache = DynamicCache()  # Given no config, it keeps what has left a sliding window, as the graph does.
    for feed in feeds(batch, lengths):
        inputs = {name: torch.from_numpy(value) for name, value in feed.items()}
        logits = model(**inputs, cache=cache, use_cache=True).logits
        stored = {f"{i}.key": layer.keys.float().numpy() for i, layer in enumerate(cache.layers)}
        stored |= {f"{i}.value": layer.values.float().numpy() for i, layer in enumerate(cache.layers)}
        yield Step(logits.float().numpy(), stored)


def distance(found, expected, real):
    """Over the real tokens. Padding may hold any value that is finite, since 0 times it must be 0."""
    found = found.astype(np.float32)
    assert found.shape == expected.shape
    assert np.isfinite(found).all()
    return float(np.abs(found - expected)[real].max(initial=0))


def distances(found_steps, expected_steps, mask, with_cache=True):
    """The largest difference of each output of each step."""
    result = {}
    for number, (found, expected) in enumerate(zip(found_steps, expected_steps, strict=True)):
        assert found.cache.keys() == expected.cache.keys()
        real = mask[:, : expected.cache["0.key"].shape[2]] == 1
        new = real[:, -expected.logits.shape[1] :]
        result[number, "logits"] = distance(found.logits, expected.logits, new)
        for name, value in expected.cache.items() if with_cache else ():
            result[number, name] = distance(found.cache[name].swapaxes(1, 2), value.swapaxes(1, 2), real)
    return result


def compare(decoder, model, batch, lengths):
    """Under MLA transformers caches the latents, and the graph the heads, so only the logits compare."""
    found, expected = decoder.steps(batch, lengths), transformers_steps(model, batch, lengths)
    return distances(found, expected, batch.mask, with_cache=not hasattr(model.config, "kv_lora_rank"))


def assert_within(found, tolerance=FP32_TOLERANCE):
    beyond = {place: value for place, value in found.items() if not value <= tolerance}
    assert not beyond, f"(step, output) beyond {tolerance}: {beyond}"
