"""The peer: the bare FP32 forward pass of transformers, and torch's matmul.

Usage: torch_forward.py MODEL REFERENCE TOKENS. It saves the logits as REFERENCE, prints its timings as JSON,
and writes its peak resident memory, in KiB, to descriptor 3.
"""

import json
import os
import re
import sys
import time
from pathlib import Path

import torch
from safetensors.torch import save_file
from transformers import AutoModelForCausalLM


def best_seconds(job, rounds):
    def once():
        start = time.perf_counter()
        job()
        return time.perf_counter() - start

    return min(once() for _ in range(rounds))


def matmul_gflops(layers, tokens):
    """Over one matrix of every layer, so that the weights come from memory as they do in a pass."""
    x = torch.randn(tokens, layers[0].in_features)
    seconds = best_seconds(lambda: [layer(x) for layer in layers], 3)
    return 2 * tokens * sum(layer.weight.numel() for layer in layers) / seconds / 1e9


@torch.inference_mode()
def main(folder, reference, tokens):
    model = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32).eval()
    ids = torch.randint(model.config.vocab_size, (1, tokens), generator=torch.Generator().manual_seed(0))
    save_file({"input_ids": ids, "logits": model(ids).logits}, reference)  # Also the warm-up.
    mlps = [layer.mlp for layer in model.model.layers]
    figures = {
        "forward": best_seconds(lambda: model(ids, use_cache=False), 1),
        "mlp.up": matmul_gflops([mlp.up_proj for mlp in mlps], tokens),
        "mlp.down": matmul_gflops([mlp.down_proj for mlp in mlps], tokens),
    }
    print(json.dumps(figures))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]))
    os.write(3, re.search(rb"VmHWM:\s*(\d+)", Path("/proc/self/status").read_bytes())[1])
