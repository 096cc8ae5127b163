"""transformers, onnxruntime and onnx load what `--quantize` writes, and compute what our runtime does."""

import onnxruntime
import pytest
import torch
from safetensors.torch import save_file
from transformers import AutoModelForCausalLM, CompressedTensorsConfig

from recipes.models import token_ids
from support import FP32_TOLERANCE, hf
from support.cli import convert, shardsmith
from support.decoders import OnnxDecoder, batch_of, in_reference_evaluator
from support.graphs import check_in_full, read_graph
from support.quant_models import save_model, write_calibration

IDS = token_ids()


def logits_of(model):
    with torch.no_grad():
        return model(IDS).logits


def distance_of_runtime(folder, ids, logits):
    save_file({"input_ids": ids, "logits": logits.contiguous()}, folder.with_name("logits"))
    return shardsmith("verify", folder, "--reference", folder.with_name("logits"))["reference"]


def assert_runtime_agrees(folder, logits, source):
    assert distance_of_runtime(folder, IDS, logits)["maxAbsError"] <= FP32_TOLERANCE
    # The tolerance can tell the quantized model from its source.
    assert (logits - logits_of(hf.load(source)[0])).abs().max() > 10 * FP32_TOLERANCE


def load(folder, **options):
    model, info = AutoModelForCausalLM.from_pretrained(
        folder, dtype=torch.float32, attn_implementation="eager", output_loading_info=True, **options
    )
    assert not any(info.values()), info
    return model.eval()


@pytest.mark.filterwarnings("ignore:You passed `quantization_config`")
@pytest.mark.parametrize("family", ["qwen2", "mixtral", "qwen3_moe"])
@pytest.mark.parametrize("scheme", ["fp8-block", "fp8-channel", "int8", "int4"])
def test_transformers_dequantizes_it(tmp_path, scheme, family):
    source = save_model(tmp_path / "in", family)
    out = convert(source, tmp_path / "out", "hf", "--quantize", scheme)
    options = (
        {} if scheme == "fp8-block" else dict(quantization_config=CompressedTensorsConfig(dequantize=True))
    )
    assert_runtime_agrees(out, logits_of(load(out, **options)), source)


@pytest.mark.parametrize("scheme", ["int8", "int4"])
def test_transformers_runs_it_compressed(tmp_path, scheme):
    source = save_model(tmp_path / "in")
    out = convert(source, tmp_path / "out", "hf", "--quantize", scheme)
    assert_runtime_agrees(out, logits_of(load(out)), source)


def in_onnxruntime_as_written(path):
    """Left to itself, it fuses a dequantization into a product that rounds the activations to 8 bits."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.add_session_config_entry("session.qdq_matmulnbits_accuracy_level", "1")
    return onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])


def onnx_logits(folder, codes, start, ids):
    check_in_full(folder)
    graph = read_graph(folder)
    assert codes in {graph.types[name] for name in graph.constants}
    [step] = OnnxDecoder(folder, start).steps(batch_of(ids), [ids.shape[1]])
    return torch.from_numpy(step.logits)


each_graph = pytest.mark.parametrize("family", ["llama", "qwen3_moe", "gpt2"])


@each_graph
@pytest.mark.parametrize(
    ("scheme", "codes", "start"),
    [
        ("int8", "INT8", in_onnxruntime_as_written),
        ("int4", "INT4", in_onnxruntime_as_written),
        ("nvfp4", "FLOAT4E2M1", in_reference_evaluator),
    ],
    ids=["int8", "int4", "nvfp4"],
)
def test_onnx_with_quantized_weights(tmp_path, scheme, codes, start, family):
    source = save_model(tmp_path / "in", family)
    out = convert(source, tmp_path / "out", "onnx", "--quantize", scheme)
    assert_runtime_agrees(out, onnx_logits(out, codes, start, IDS), source)


@each_graph
def test_onnx_with_fp8_inputs_too(tmp_path, family):
    """The order of sums tips an input over to the next code for about one token in a hundred.

    That moves the rest of its sequence by a whole code's step, so short sequences are judged by their median.
    """
    source, ids = save_model(tmp_path / "in", family), torch.arange(96).view(24, 4)
    out = convert(
        source, tmp_path / "out", "onnx", "--quantize", "fp8", "--calibrate", write_calibration(tmp_path)
    )
    logits = onnx_logits(out, "FLOAT8E4M3FN", in_onnxruntime_as_written, ids)
    assert read_graph(out).of_kind("QuantizeLinear")
    assert distance_of_runtime(out, ids, logits)["medianNmse"] <= FP32_TOLERANCE**2 / logits.square().mean()
