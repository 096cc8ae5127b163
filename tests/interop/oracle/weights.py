"""Give a model's parameters their values."""

import re
import zlib

import numpy as np
import torch
from megatron.core import parallel_state
from megatron.core.dist_checkpointing.dict_utils import nested_values
from megatron.core.dist_checkpointing.mapping import apply_factories


def shards(model, metadata=None):
    """Every ShardedTensor and ShardedObject of this rank; tensors alias the parameters."""
    group = parallel_state.get_data_parallel_group(with_context_parallel=True)
    metadata = {**(metadata or {}), "dp_cp_group": group}
    state = [chunk.sharded_state_dict(metadata=metadata) for chunk in model]
    apply_factories(state)
    return list(nested_values(state))


def poison(model):
    """NaN shows any parameter that nothing fills afterwards."""
    for chunk in model:
        for parameter in chunk.parameters():
            parameter.data.fill_(float("nan"))


def randomize(model, seed):
    """Cut each shard out of a whole tensor seeded by its key, so no layout changes the model.

    Values are rounded to bfloat16, which makes fp32 and bf16 checkpoints hold the same numbers.
    """
    for shard in shards(model):
        if not hasattr(shard, "local_shape"):
            continue
        name = shard.key.replace("pre_mlp_layernorm.", "mlp.linear_fc1.layer_norm_")
        name = re.sub(r"linear_(q|kv)_up_proj\.layer_norm_", r"\1_layernorm.", name)
        noise = np.random.default_rng([seed, zlib.crc32(name.encode())])
        whole = torch.from_numpy(noise.standard_normal(shard.global_shape)) * 0.2
        if re.search(r"norm[._]weight$", name):
            whole += 1
        size = (1,) * shard.prepend_axis_num + tuple(shard.local_shape)
        part = whole[tuple(slice(o, o + n) for o, n in zip(shard.global_offset, size, strict=True))]
        shard.data.detach().copy_(part.reshape(shard.local_shape).bfloat16())
