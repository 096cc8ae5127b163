"""transformers as a judge. Run as a module, it serves `judge` with whichever release is on the path."""

import json
import sys
import traceback

import torch
import transformers
from safetensors.torch import load_file

from support import FP32_TOLERANCE


def load(folder):
    """Return the model in FP32, and whatever transformers objects to."""
    model, info = transformers.AutoModelForCausalLM.from_pretrained(
        folder, dtype=torch.float32, attn_implementation="eager", output_loading_info=True
    )
    kinds = "missing_keys", "unexpected_keys", "mismatched_keys", "error_msgs"
    return model.eval(), [f"{kind}: {item}" for kind in kinds for item in info[kind]]


def judge(folder, expected_file):
    model, problems = load(folder)
    expected = load_file(expected_file)
    with torch.no_grad():
        logits = model(expected["input_ids"]).logits
    tokens = logits.shape[-1]  # Megatron's logits include its padding.
    difference = (logits - expected["logits"][..., :tokens]).abs().max().item()
    return dict(version=transformers.__version__, problems=problems, tokens=tokens, difference=difference)


def assert_verdict(verdict, tokens, tolerance=FP32_TOLERANCE):
    assert not verdict["problems"], "\n".join(verdict["problems"])
    assert verdict["tokens"] == tokens, verdict
    assert verdict["difference"] <= tolerance, verdict


def main():
    for line in sys.stdin:
        try:
            verdict = judge(*json.loads(line))
        except Exception:
            verdict = dict(version=transformers.__version__, problems=[traceback.format_exc()])
        print(json.dumps(verdict), flush=True)


if __name__ == "__main__":
    main()
