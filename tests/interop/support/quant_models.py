"""Tiny models whose widths hold whole groups, and checkpoints made of their packed layers."""

import json
import re

import torch
from safetensors.torch import save_file

from recipes.models import build
from support.quant_samples import CALIBRATION_IDS
from support.tensors import read_safetensors

SIZES = dict(hidden_size=256, num_hidden_layers=2, num_attention_heads=4, head_dim=64, intermediate_size=384)
PARTIAL_BLOCKS = dict(hidden_size=160, head_dim=48, intermediate_size=200)
GROUPED = dict(moe_intermediate_size=128, n_routed_experts=4, num_experts_per_tok=2, n_group=2, topk_group=1)
LATENTS = dict(q_lora_rank=128, kv_lora_rank=128, qk_nope_head_dim=32, qk_rope_head_dim=128, v_head_dim=32)
OWN_SIZES = {
    "qwen3_moe": dict(moe_intermediate_size=128),
    "mixtral": dict(intermediate_size=128),
    "deepseek_v3": GROUPED | LATENTS | dict(head_dim=128, n_shared_experts=1),
    "glm4_moe": GROUPED,
    "qwen2_moe": dict(moe_intermediate_size=128, shared_expert_intermediate_size=256),
    "olmoe": dict(intermediate_size=128),
    "gemma3_text": dict(layer_types=["sliding_attention", "full_attention"]),
    "phi3": dict(rope_parameters=dict(rope_type="default", rope_theta=25_000.0)),
    "gpt_oss": dict(intermediate_size=96),
}


def save_model(folder, family="llama", dtype=torch.float32, **changes):
    sizes = dict(n_embd=128, n_layer=2, n_inner=256) if family == "gpt2" else SIZES
    model = build(family, **sizes | OWN_SIZES.get(family, {}) | changes)
    for parameter in model.parameters():
        parameter.data *= 0.25 if parameter.dim() > 1 else 1
    model.to(dtype).save_pretrained(folder)
    return folder


def projections(tensors):
    """The weights that quantizers take, by the name of their layer."""
    names = [name for name in tensors if re.search(r"(_proj|_with_mqa|\.w\d)\.weight$", name)]
    return {name.removesuffix(".weight"): tensors[name] for name in names}


def with_layers(tensors, layers):
    """`layers` has, for some layers, the tensors that take the place of the weight."""
    kept = {name: tensor for name, tensor in tensors.items() if name.removesuffix(".weight") not in layers}
    return kept | {
        f"{name}.{part}": tensor for name, parts in layers.items() for part, tensor in parts.items()
    }


def replace_layers(folder, layers, **config):
    tensors = with_layers(read_safetensors(folder), layers)
    copies = {name: tensor.contiguous().clone() for name, tensor in tensors.items()}
    save_file(copies, folder / "model.safetensors", dict(format="pt"))
    (folder / "config.json").write_text(json.dumps(read_config(folder) | config))


def read_config(folder, name="config.json"):
    return json.loads((folder / name).read_text())


def fused_groups(names):
    """Q, K and V of each layer, and gate and up of each MLP or expert."""
    groups = {}
    for name in names:
        groups.setdefault(re.sub(r"\.([qkv]_proj|gate_proj|up_proj|w1|w3)$", "", name), []).append(name)
    return [group for group in groups.values() if len(group) > 1]


def write_calibration(folder):
    (folder / "calibration.jsonl").write_text(json.dumps(CALIBRATION_IDS) + "\n")
    return folder / "calibration.jsonl"
