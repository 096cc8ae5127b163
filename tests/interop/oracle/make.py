"""`make`: let Megatron save a random model, with its logits and a description."""

import json
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
from megatron.core import __version__
from megatron.core.optimizer import get_megatron_optimizer
from megatron.training import checkpointing, training
from safetensors.torch import save_file

from oracle.flags import ARCHITECTURE, family_flags, layout_flags
from oracle.model import build_model, forward, start_megatron, token_ids
from oracle.weights import poison, randomize


def build_optimizer(args, model):
    """Return (optimizer, scheduler) after one step that leaves the weights alone."""
    config, overrides = training.get_megatron_optimizer_config(args)
    real_type = torch.Tensor.type

    def cuda_type(tensor, *cast):  # The optimizer knows parameters by their CUDA type names.
        result = real_type(tensor, *cast)
        return result if cast else "torch.cuda." + result.split(".")[-1]

    with mock.patch.object(torch.Tensor, "type", cuda_type):
        optimizer = get_megatron_optimizer(config, model, config_overrides=overrides)
    scheduler = training.get_optimizer_param_scheduler(optimizer)
    for part in optimizer.chained_optimizers:
        for group in part.optimizer.param_groups:
            group["lr"] = 0.0
            for parameter in group["params"]:
                parameter.grad = torch.ones_like(parameter)
        part.optimizer.step()
    return optimizer, scheduler


def force_key_style(style):
    """Megatron-Core writes these styles when asked to, but its trainer has no flag that asks."""
    real = checkpointing._build_sharded_state_dict_metadata
    checkpointing._build_sharded_state_dict_metadata = lambda *a, **k: {**real(*a, **k), style: True}


def describe(opt, args):
    case = {
        k: getattr(opt, k) for k in ("family", "format", "names", "tp", "pp", "vpp", "ep", "etp", "extra")
    }
    case["command"] = opt.argv
    if opt.names == "te":
        case["note"] = "Saved by Megatron, but the Transformer Engine key names are imitated."
    return case | dict(
        megatron_core=__version__,
        world_size=dist.get_world_size(),
        dtype=str(args.params_dtype),
        padded_vocab_size=args.padded_vocab_size,
        architecture={k: getattr(args, k) for k in ARCHITECTURE if hasattr(args, k)},
    )


def save_case(opt, where, args, model, ids, logits, optimizer=(None, None)):
    args.save, args.ckpt_format, args.use_dist_ckpt = where, opt.format, opt.format != "torch"
    if opt.key_style:
        force_key_style(opt.key_style)
    checkpointing.save_checkpoint(1, model, *optimizer, 0)
    if dist.get_rank() == 0:
        save_file({"input_ids": ids, "logits": logits}, f"{where}/expected.safetensors")
        Path(where, "case.json").write_text(json.dumps(describe(opt, args), indent=1) + "\n")


def make(opt):
    saving = ["--save", opt.dir, "--save-interval", "1", "--ckpt-format", opt.format]
    args = start_megatron(family_flags(opt) + saving + layout_flags(opt) + opt.extra, {})
    wrapped = build_model(args, opt.names, ddp=opt.optimizer)
    model = [chunk.module for chunk in wrapped] if opt.optimizer else wrapped
    poison(model)
    randomize(model, opt.seed)
    ids = token_ids(args.vocab_size)
    logits = forward(model, ids)
    assert logits.isfinite().all(), "a parameter was left without a value"
    optimizer = build_optimizer(args, wrapped) if opt.optimizer else (None, None)
    save_case(opt, opt.dir, args, model, ids, logits, optimizer)
    return {"saved": opt.dir, "logits": list(logits.shape)}
