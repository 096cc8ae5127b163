"""Start Megatron inside one rank, build its part of the model and run it."""

import functools
import sys

import torch
import torch.distributed as dist
from megatron.core import parallel_state, tensor_parallel
from megatron.core.models.gpt import GPTModel, gpt_layer_specs
from megatron.training import arguments, checkpointing, global_vars
from megatron.training.training import get_model, unwrap_model

from oracle import te
from oracle.flags import RUNTIME


def start_megatron(flags, overrides):
    """Parse and validate flags as a training job does, then create the process groups."""
    sys.argv = ["oracle", *RUNTIME.split(), *flags]
    args = arguments.parse_args()
    vars(args).update(overrides)
    if args.use_checkpoint_args:
        checkpointing.load_args_from_checkpoint(args)
    arguments.validate_args(args)
    global_vars.set_global_variables(args)
    parallel_state.initialize_model_parallel(
        args.tensor_model_parallel_size,
        args.pipeline_model_parallel_size,
        args.virtual_pipeline_model_parallel_size,
        expert_model_parallel_size=args.expert_model_parallel_size,
        expert_tensor_parallel_size=args.expert_tensor_parallel_size,
    )
    tensor_parallel.model_parallel_cuda_manual_seed(args.seed)
    return args


def build_chunk(args, pre_process, post_process, vp_stage=None, **_):
    config = arguments.core_transformer_config_from_args(args)
    stage = {} if vp_stage is None else {"vp_stage": vp_stage}
    if args.num_experts:
        spec = gpt_layer_specs.get_gpt_decoder_block_spec(config, False, **stage)
    else:
        spec = gpt_layer_specs.get_gpt_layer_local_spec(
            qk_layernorm=args.qk_layernorm, multi_latent_attention=args.multi_latent_attention
        )
    mtp = args.mtp_num_layers and gpt_layer_specs.get_gpt_mtp_block_spec(config, spec, False, **stage)
    return GPTModel(
        config,
        spec,
        args.padded_vocab_size,
        args.max_position_embeddings,
        pre_process=pre_process,
        post_process=post_process,
        parallel_output=False,
        share_embeddings_and_output_weights=not args.untie_embeddings_and_output_weights,
        position_embedding_type=args.position_embedding_type,
        rotary_percent=args.rotary_percent,
        rotary_base=args.rotary_base,
        rope_scaling=args.use_rope_scaling,
        rope_scaling_factor=args.rope_scaling_factor,
        seq_len_interpolation_factor=args.rotary_seq_len_interpolation_factor,
        mtp_block_spec=mtp or None,
        **stage,
    )


def build_model(args, names, ddp=False):
    """Return this rank's model chunks (one per virtual stage)."""
    model = [chunk.eval() for chunk in get_model(functools.partial(build_chunk, args), wrap_with_ddp=ddp)]
    if names == "te":
        for chunk in model:
            te.imitate(unwrap_model(chunk), args)
    return model


def forward(model, ids):
    """Run the stages one after another; every rank gets the [batch, seq, padded vocab] logits."""
    group = parallel_state.get_pipeline_model_parallel_group()
    length = ids.shape[1]
    positions = torch.arange(length).expand_as(ids)
    mask = torch.ones(1, 1, length, length, dtype=torch.bool).triu(1)
    carried = [None]
    for chunk in model:
        for owner in dist.get_process_group_ranks(group):
            if owner == dist.get_rank():
                chunk.set_input_tensor(carried[0])
                with torch.no_grad():
                    carried = [chunk(ids, positions, mask)]
            dist.broadcast_object_list(carried, src=owner, group=group)
    return carried[0].float().contiguous()


def token_ids(vocab_size):
    ids = (torch.arange(24) * 37 + 5).reshape(2, 12) % vocab_size
    ids[1, -2:] = torch.tensor([0, vocab_size - 1])
    return ids
