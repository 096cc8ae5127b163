"""Packers written from the layouts, for owners whose code needs a GPU or no longer writes them.

Each returns a layer's tensors and the FP32 weight that they stand for.
"""

import torch

AWQ_ORDER = [0, 2, 4, 6, 1, 3, 5, 7]


def words(codes, bits, order=None):
    """Packs the last axis into 32-bit words, from the low bits up."""
    runs = codes.long().unflatten(-1, (-1, 32 // bits))
    runs = runs[..., order] if order else runs
    return (runs << torch.arange(0, 32, bits)).sum(-1).to(torch.int32)


def groups_of(columns, size, shuffled):
    groups = torch.arange(columns) // size
    return (
        groups[torch.randperm(columns, generator=torch.Generator().manual_seed(columns))]
        if shuffled
        else groups
    )


def round_in_groups(weight, groups, bits, symmetric):
    """Return unsigned codes [N, K], FP16 scales and zero points [N, groups], and the values."""
    top = 2**bits - 1
    members = weight.float()[:, groups.argsort(stable=True)].unflatten(1, (int(groups.max()) + 1, -1))
    low, high = members.aminmax(dim=-1)
    scales = ((2 * members.abs().amax(-1) if symmetric else high - low) / top).half()
    # GPTQ stores a zero point less one, so it cannot hold 0.
    zeros = torch.full_like(low, 2 ** (bits - 1)) if symmetric else (-low / scales).round().clamp(1, top)
    step, zero = scales.float()[:, groups], zeros[:, groups]
    codes = ((weight / step).round() + zero).clamp(0, top)
    return codes, scales, zeros, (codes - zero) * step


def gptq(weight, bits, group_size, sym, desc_act):
    groups = groups_of(weight.shape[1], weight.shape[1] if group_size == -1 else group_size, desc_act)
    codes, scales, zeros, values = round_in_groups(weight, groups, bits, sym)
    packed = dict(qweight=words(codes, bits).T, qzeros=words(zeros.T - 1, bits))
    return dict(packed, scales=scales.T, g_idx=groups.int()), values


def awq(weight, group_size):
    codes, scales, zeros, values = round_in_groups(
        weight, groups_of(weight.shape[1], group_size, False), 4, False
    )
    return dict(
        qweight=words(codes.T, 4, AWQ_ORDER), qzeros=words(zeros.T, 4, AWQ_ORDER), scales=scales.T
    ), values


def compressed_in_activation_order(weight, group_size):
    groups = groups_of(weight.shape[1], group_size, True)
    codes, scales, _, values = round_in_groups(weight, groups, 4, True)
    packed = dict(weight_packed=words(codes, 4), weight_shape=torch.tensor(weight.shape))
    return dict(packed, weight_scale=scales, weight_g_idx=groups.int()), values
