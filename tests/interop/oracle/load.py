"""`load`: let Megatron load a checkpoint, and compare its logits with the expected ones."""

from pathlib import Path

import torch
import torch.distributed as dist
from megatron.core import dist_checkpointing
from safetensors.torch import load_file, save_file

from oracle.flags import ARCHITECTURE, EXACT_GELU, family_flags, layout_flags
from oracle.make import save_case
from oracle.model import build_model, forward, start_megatron, token_ids
from oracle.shims import allow_plain_queries
from oracle.strict import load_strictly


def iteration_dir(root):
    tag = Path(root, "latest_checkpointed_iteration.txt").read_text().strip()
    return Path(root, tag if tag == "release" else f"iter_{int(tag):07d}")


def stored_architecture(where, sharded):
    if sharded:
        stored = dist_checkpointing.load_common_state_dict(str(where))["args"]
    else:
        stored = torch.load(min(where.glob("mp_rank_*/model_optim_rng.pt")))["args"]
    overrides = {k: v for k, v in vars(stored).items() if k in ARCHITECTURE}
    if "norm_epsilon" in overrides:  # Newer versions store it as layernorm_epsilon.
        overrides.setdefault("layernorm_epsilon", overrides["norm_epsilon"])
    if not overrides.get("num_experts"):  # 0.12 fills it in for dense models; 0.20 objects.
        overrides.pop("moe_ffn_hidden_size", None)
    if not sharded:
        overrides["padded_vocab_size"] = getattr(stored, "padded_vocab_size", None)
    return overrides


def model_settings(opt, where, sharded):
    """Return Megatron's flags, and the values that replace what it parses from them."""
    if opt.flags:
        return opt.flags.read_text().split(), {"transformer_impl": "local"}  # A CPU builds no other.
    flags = ["--ckpt-format", "torch_dist" if sharded else "torch", *layout_flags(opt)]
    if opt.family:
        return family_flags(opt) + flags, {}
    if "--use-checkpoint-args" in opt.extra:
        return [EXACT_GELU, *flags], {}
    # Stored args that are silent on the fusion get Megatron's default, as they would in a real job.
    return flags, stored_architecture(where, sharded)


def compare(logits, expected, vocab_size, tolerance):
    width = min(vocab_size, expected.shape[-1])
    difference = (logits[..., :width] - expected[..., :width]).abs().max().item()
    assert difference <= tolerance, f"logits differ by {difference}"
    return {"max_abs_diff": difference, "tokens_compared": width}


def load(opt):
    where = iteration_dir(opt.dir)
    sharded = dist_checkpointing.check_is_distributed_checkpoint(str(where))
    flags, overrides = model_settings(opt, where, sharded)
    loading = ["--load", opt.dir, "--no-load-optim", "--no-load-rng"]
    args = start_megatron(flags + loading + opt.extra, overrides)
    if opt.plain_queries:
        allow_plain_queries()
    model = build_model(args, opt.names)
    load_strictly(opt, model, where, sharded)

    expected = load_file(opt.expect) if opt.expect else {}
    ids = expected["input_ids"] if expected else token_ids(args.vocab_size)
    logits = forward(model, ids)
    if opt.out and dist.get_rank() == 0:
        save_file({"input_ids": ids, "logits": logits}, opt.out)
    if opt.resave:
        save_case(opt, opt.resave, args, model, ids, logits)
    report = {"loaded": opt.dir, "logits": list(logits.shape)}
    if "logits" in expected:
        report |= compare(logits, expected["logits"], args.vocab_size, opt.tolerance)
    return report
