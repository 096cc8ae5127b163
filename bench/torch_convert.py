"""The peer: Hugging Face Llama to Megatron rank files, as a plain PyTorch script would do it.

Usage: torch_convert.py SRC DST TP PP. It writes its peak resident memory, in KiB, to descriptor 3.
"""

import json
import os
import re
import sys
from pathlib import Path

import torch
from safetensors.torch import load_file


def layer_shard(weights, layer, groups, tp, rank):
    def weight(name):
        return weights[f"model.layers.{layer}.{name}.weight"]

    def share(tensor, axis=0):
        return tensor.chunk(tp, axis)[rank].clone(memory_format=torch.contiguous_format)

    hidden = weight("input_layernorm").numel()
    qkv = [share(weight(f"self_attn.{part}_proj").view(groups, -1, hidden)) for part in "qkv"]
    return {
        "self_attention.linear_qkv.layer_norm_weight": weight("input_layernorm"),
        "self_attention.linear_qkv.weight": torch.cat(qkv, 1).view(-1, hidden),
        "self_attention.linear_proj.weight": share(weight("self_attn.o_proj"), 1),
        "mlp.linear_fc1.layer_norm_weight": weight("post_attention_layernorm"),
        "mlp.linear_fc1.weight": torch.cat([weight(f"mlp.{x}_proj").chunk(tp)[rank] for x in ("gate", "up")]),
        "mlp.linear_fc2.weight": share(weight("mlp.down_proj"), 1),
    }


def vocabulary_shard(matrix, tp, rank):
    padding = -len(matrix) % (128 * tp)
    return torch.nn.functional.pad(matrix, (0, 0, 0, padding)).chunk(tp)[rank].clone()


def main(source, target, tp, pp):
    config = json.loads((source / "config.json").read_text())
    weights = load_file(source / "model.safetensors")
    per_stage = config["num_hidden_layers"] // pp
    for stage in range(pp):
        for rank in range(tp):
            model = {}
            for i in range(per_stage):
                shard = layer_shard(weights, stage * per_stage + i, config["num_key_value_heads"], tp, rank)
                model |= {f"decoder.layers.{i}.{name}": tensor for name, tensor in shard.items()}
            if stage == 0:
                embedding = weights["model.embed_tokens.weight"]
                model["embedding.word_embeddings.weight"] = vocabulary_shard(embedding, tp, rank)
            if stage == pp - 1:
                model["decoder.final_layernorm.weight"] = weights["model.norm.weight"]
                model["output_layer.weight"] = vocabulary_shard(weights["lm_head.weight"], tp, rank)
            folder = target / "release" / f"mp_rank_{rank:02}_{stage:03}"
            folder.mkdir(parents=True)
            torch.save({"model": model, "checkpoint_version": 3.0}, folder / "model_optim_rng.pt")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3]), int(sys.argv[4]))
    os.write(3, re.search(rb"VmHWM:\s*(\d+)", Path("/proc/self/status").read_bytes())[1])
