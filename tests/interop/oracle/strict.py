"""A load that forgives nothing, where Megatron's own carries on."""

import torch.distributed as dist
from megatron.core import dist_checkpointing
from megatron.training.checkpointing import load_checkpoint, unwrap_model

from oracle.weights import poison, shards


def extra_state_errors(chunk, state):
    """Compare the keys themselves, since local layers make up an entry that is absent."""
    wanted, found = ({k for k in keys if "_extra_state" in k} for keys in (chunk.state_dict(), state))
    return [f"missing {k}" for k in sorted(wanted - found)] + [
        f"unexpected {k}" for k in sorted(found - wanted)
    ]


def record_key_errors(chunk, errors, exact_extra_state):
    """Megatron retries a failed strict load without strictness, so keep what the first try found."""
    real = chunk.load_state_dict

    def load_state_dict(state, strict=True):
        missing, unexpected = real(state, strict=False)
        errors.extend(f"missing {k}" for k in missing if "_extra_state" not in k)
        errors.extend(f"unexpected {k}" for k in unexpected if "_extra_state" not in k)
        if exact_extra_state:
            errors.extend(extra_state_errors(chunk, state))
        return real(state, strict=strict)

    chunk.load_state_dict = load_state_dict


def unused_tensors(model, where):
    common = dist_checkpointing.load_common_state_dict(str(where))
    wanted = [None] * dist.get_world_size()
    dist.all_gather_object(wanted, {s.key for s in shards(model, common.get("content_metadata"))})
    unused = set(dist_checkpointing.load_tensors_metadata(str(where))).difference(*wanted)
    return [k for k in sorted(unused) if "optimizer" not in k]


def load_strictly(opt, model, where, sharded):
    poison(model)
    errors = []
    for chunk in unwrap_model(model):
        record_key_errors(chunk, errors, opt.exact_extra_state and not sharded)
    load_checkpoint(model, None, None)
    if sharded and not opt.allow_unused:
        errors += [f"unused tensor {k}" for k in unused_tensors(model, where)]
    for chunk in model:
        errors += [f"not filled: {k}" for k, p in chunk.named_parameters() if p.isnan().any()]
    if errors:
        raise RuntimeError("strict load failed:\n" + "\n".join(errors))
