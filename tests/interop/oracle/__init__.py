"""Run the real Megatron-Core GPTModel on a CPU, as an oracle for checkpoint converters.

  python -m oracle make OUT --family llama --format torch_dist --tp 2 --pp 2 [-- MEGATRON FLAGS]
  python -m oracle load CKPT --out logits.safetensors [--expect expected.safetensors] --tp 2 [-- FLAGS]
  python -m oracle load CKPT --flags CKPT/megatron_flags.txt --expect expected.safetensors
  python -m oracle flags
  python -m oracle serve

`megatron.core` and `megatron.training` must be importable. Argument parsing and validation, the model,
the optimizer, `save_checkpoint` and `load_checkpoint` are Megatron's own. This package adds the CPU shims
(so the stored CUDA RNG state is a dummy), the GPTModel constructor call, the weight values, the hand-over
between pipeline stages, a stricter load check and `--names te`.

`load` takes the architecture from the stored `args`, or from --family and FLAGS if one is named. With
--flags, the architecture, the layout, the format and the names come from that file alone.

A command prints one line of JSON. On failure it has an `error` field and the status is 1. `serve` pays
for the import once: each line of its input is a JSON list of arguments, and gets such a line in reply.
Ranks are forked after the import; they meet through a file and talk gloo on loopback.
"""

import os
import sys
import warnings

# torch and Megatron read these as they are imported.
os.environ.update(
    GLOO_SOCKET_IFNAME="lo0" if sys.platform == "darwin" else "lo",
    OMP_NUM_THREADS="1",
    TORCHDYNAMO_DISABLE="1",  # Megatron decorates small functions with torch.compile.
    CUDA_DEVICE_MAX_CONNECTIONS="1",  # Argument validation insists on it when TP > 1.
    NO_VCS_VERSION="1",
)
sys.dont_write_bytecode = True
warnings.simplefilter("ignore")
