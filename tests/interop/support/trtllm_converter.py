"""Serve Megatron-Core's own converter to TensorRT-LLM, which writes rank files from a torch_dist checkpoint.

TensorRT-LLM cannot be installed without a GPU, so three things of it are stood in for: its names of
types, `pad_vocab_size`, and the mapping of ranks. The converter therefore does not judge the last.
"""

import contextlib
import json
import math
import sys
import traceback
from pathlib import Path
from types import SimpleNamespace

import torch
import torch.distributed.checkpoint as dcp
from safetensors.torch import save_file

from oracle import shims


def load_whole(checkpoint):
    """Every weight of a torch_dist checkpoint, as PyTorch itself joins the shards."""
    reader = dcp.FileSystemReader(next(checkpoint.glob("*/.metadata")).parent)
    state = {
        name: torch.empty(entry.size, dtype=entry.properties.dtype)
        for name, entry in reader.read_metadata().state_dict_metadata.items()
        if isinstance(entry, dcp.TensorStorageMetadata) and "_extra_state" not in name
    }
    dcp.load(state, storage_reader=reader, no_dist=True)
    return state


def rank_mapping(rank, tp, pp):
    stage = rank // tp
    return SimpleNamespace(
        tp_size=tp,
        tp_rank=rank % tp,
        pp_layers=lambda layers: torch.arange(layers).tensor_split(pp)[stage].tolist(),
        is_first_pp_rank=lambda: stage == 0,
        is_last_pp_rank=lambda: stage == pp - 1,
    )


def convert(checkpoint, target, model, tp=1, pp=1, parallel_embedding=False, dtype="float32", without=()):
    """`model` has the sizes. Tensors whose names hold a word of `without` are left out."""
    from megatron.core.export.data_type import DataType
    from megatron.core.export.export_config import ExportConfig
    from megatron.core.export.trtllm.model_to_trllm_mapping import default_conversion_dict as names
    from megatron.core.export.trtllm.trtllm_weights_converter import (
        single_device_trtllm_model_weights_converter as module,
    )
    from megatron.core.transformer.transformer_config import TransformerConfig

    module.str_dtype_to_torch = lambda kind: getattr(torch, kind.name)
    module.pad_vocab_size = lambda size, ranks: math.ceil(size / ranks) * ranks

    state = {k: v for k, v in load_whole(Path(checkpoint)).items() if not any(word in k for word in without)}
    vocabulary = model.pop("vocab_size")
    for name in state.keys() & {"embedding.word_embeddings.weight", "output_layer.weight"}:
        state[name] = state[name][:vocabulary]  # Megatron's own padding is not TensorRT-LLM's.
    export = ExportConfig(
        inference_tp_size=tp, inference_pp_size=pp, use_parallel_embedding=parallel_embedding
    )
    converter = module.SingleDeviceTRTLLMModelWeightsConverter(
        export, TransformerConfig(**model), DataType[dtype]
    )
    converter.convert(state, names.DEFAULT_CONVERSION_DICT, state_dict_split_by_layer_numbers=False)

    Path(target).mkdir()
    for rank in range(tp * pp):
        tensors = converter.get_local_model_weights_per_gpu(rank_mapping(rank, tp, pp), None)
        save_file({k: v.clone() for k, v in tensors.items()}, Path(target, f"rank{rank}.safetensors"))


def main():
    shims.fake_cuda()
    shims.fake_missing_modules()
    for line in sys.stdin:
        try:
            with contextlib.redirect_stdout(sys.stderr):
                convert(**json.loads(line))
            reply = {}
        except Exception:
            reply = dict(error=traceback.format_exc())
        print(json.dumps(reply), flush=True)


if __name__ == "__main__":
    main()
