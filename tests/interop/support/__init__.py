"""What the tests share: the command under test and the judges."""

from pathlib import Path

INTEROP = Path(__file__).resolve().parents[1]
ROOT = INTEROP.parents[1]
FIXTURES = ROOT / "fixtures"
FAMILIES = ["llama", "mistral", "mixtral", "qwen2", "qwen3", "qwen3_moe", "gpt2"]

# For logits of a few units. In FP32 only the order of sums differs; BF16 rounds every activation to 8 bits.
FP32_TOLERANCE = 1e-4
BF16_TOLERANCE = 0.1


def fixture_model(name):
    return FIXTURES / "hf" / name


def fixture_logits(family):
    return FIXTURES / "logits" / f"{family}.safetensors"


def fixture_case(name):
    return FIXTURES / "megatron" / name
