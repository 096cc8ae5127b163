"""What Megatron-Core needs in order to import and run without a GPU."""

import argparse
import contextlib
import dataclasses
import functools
import inspect
import queue
import sys
import typing
from unittest import mock

import torch
import torch.distributed.checkpoint.filesystem as dcp_files

# Modules that import Triton unconditionally. A GPTModel on a CPU calls none of them.
TRITON_KERNELS = [
    "transformer.moe.ops.paged_stash",
    "ssm.ops.common.causal_conv1d_varlen",
    "ssm.ops.mamba2.batch_invariant_decode",
]


class CudaMeansCpu(torch.overrides.TorchFunctionMode):
    """Sends every `device="cuda"` request to the CPU."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if str(kwargs.get("device")).startswith("cuda"):
            kwargs["device"] = "cpu"
        return func(*args, **kwargs)


def grouped_matmul(rows, weights, counts, trans_b=False):
    """Stands in for the CUDA package behind GroupedMLP in releases up to 0.16."""
    parts = rows.split(counts.tolist())
    return torch.cat([part @ weight for part, weight in zip(parts, weights, strict=True)])


def fake_cuda():
    cuda = torch.cuda
    cuda.current_device = lambda: "cpu"
    cuda.synchronize = lambda *a, **k: None
    cuda.get_device_properties = lambda *a: argparse.Namespace(major=8, minor=0)
    cuda.Stream = cuda.stream = cuda.current_stream = mock.MagicMock()  # For --optimizer.
    cuda.get_device_capability = lambda *a: (8, 0)
    cuda.get_rng_state = lambda *a, **k: torch.zeros(16, dtype=torch.uint8)
    cuda.set_rng_state = lambda *a, **k: None
    torch.Tensor.cuda = torch.nn.Module.cuda = lambda self, *a, **k: self


def fake_missing_modules():
    if not hasattr(typing, "override"):  # megatron.training assumes Python 3.12.
        typing.override = lambda method: method
    for name in TRITON_KERNELS:
        sys.modules[f"megatron.core.{name}"] = mock.MagicMock()
    sys.modules["grouped_gemm"] = argparse.Namespace(ops=argparse.Namespace(gmm=grouped_matmul))


def patch_megatron():
    import megatron.core.dist_checkpointing.strategies.filesystem_async as writer
    import megatron.core.tensor_parallel.random as rng
    import megatron.training.training
    from megatron.core.transformer.moe import moe_utils
    from megatron.training import checkpointing

    with contextlib.suppress(ImportError):  # Speed only: every rank would import it again.
        import megatron.core.tokenizers.text.text_tokenizer  # noqa: F401

    rng._get_cuda_rng_state = torch.cuda.get_rng_state
    rng._set_cuda_rng_state = torch.cuda.set_rng_state
    # Speed only: the writer would start one more process a rank just to own a queue.
    if hasattr(writer, "get_write_results_queue"):
        writer.get_write_results_queue = lambda *a: queue.Queue()
    # Older releases predate this parameter of torch's chunk writer.
    writer._write_item = functools.partial(
        writer._write_item, serialization_format=dcp_files.SerializationFormat.TORCH_SAVE
    )
    vars(moe_utils).setdefault("te_general_gemm", None)  # 0.15 forgets it without TE.
    checkpointing.fix_fp8_params_lose_precision_when_loading_dist_ckpt = lambda _: None  # 0.12


def patch_attention():
    """MLA passes head sizes that only Transformer Engine's attention accepts."""
    from megatron.core.transformer.dot_product_attention import DotProductAttention

    real_init = DotProductAttention.__init__

    def init(self, *args, k_channels=None, v_channels=None, **kwargs):
        real_init(self, *args, **kwargs)
        if v_channels:
            self.hidden_size_per_partition = v_channels * self.num_attention_heads_per_partition

    DotProductAttention.__init__ = init


def allow_plain_queries():
    """The change that our notice asks for. Megatron wants a norm on queries that have no latent."""
    from megatron.core.transformer.identity_op import IdentityOp
    from megatron.core.transformer.mla_qk_norm_config import QKNormConfigResolver

    real_init = QKNormConfigResolver.__init__

    def init(self, config, submodules):
        real_init(self, config, dataclasses.replace(submodules, q_layernorm=IdentityOp))
        self._mla_fused_linear_or_default = self._non_fused_or_default

    QKNormConfigResolver.__init__ = init


def warm_parser():
    """Speed only: to write its help, Megatron reads its own source, which is half of a rank's time."""
    from megatron.training import arguments

    inspect.getsource = functools.cache(inspect.getsource)
    with mock.patch.object(sys, "argv", ["oracle"]):
        arguments.parse_args()


def install():
    """Call this before anything imports Megatron."""
    fake_cuda()
    fake_missing_modules()
    patch_megatron()
    patch_attention()
    warm_parser()
