"""Store a model under the keys it has with Transformer Engine, which needs a GPU.

Written from Megatron's layer specs. Names and `_extra_state` change, the sharding does not.
"""

import dataclasses
import re

import torch


def add_extra_state(module):
    """Give a module the empty `_extra_state` that Transformer Engine modules have without FP8."""
    methods = {
        "get_extra_state": lambda self: torch.empty(0, dtype=torch.uint8),
        "set_extra_state": lambda self, state: None,
    }
    module.__class__ = type(type(module).__name__, (type(module),), methods)


def fused_norms(layer, args):
    """The norms that live inside the linear layer after them, as {local prefix: TE prefix}."""
    fused = {}
    if args.multi_latent_attention:
        assert args.ckpt_format == "torch_dist" or args.tensor_model_parallel_size == 1, (
            "Transformer Engine replicates the MLA down projections; the local layers split them"
        )
        for x in "q", "kv":
            fused[f"self_attention.{x}_layernorm."] = f"self_attention.linear_{x}_up_proj.layer_norm_"
    else:
        fused["input_layernorm."] = "self_attention.linear_qkv.layer_norm_"
    if not hasattr(layer.mlp, "experts"):
        fused["pre_mlp_layernorm."] = "mlp.linear_fc1.layer_norm_"
    return fused


def add_extra_states(layer, fused):
    for name, module in layer.named_modules():
        unfused_norm = name.endswith("layernorm") and f"{name}." not in fused
        from_te = unfused_norm or re.search(r"(linear_\w+|core_attention)$", name)
        if from_te and type(module).__name__ != "IdentityOp":
            add_extra_state(module)


def te_name(name, fused, grouped):
    for local, te in fused.items():
        name = name.replace(local, te)
    if grouped:
        name = re.sub(r"local_experts\.(\d+)\.(linear_fc\d\.(weight|bias))", r"\2\1", name)
        name = re.sub(r"local_experts\.\d+\.", "", name)
    return name


def rename_keys(layer, renames, ckpt_format):
    def on_save(module, state, prefix, *_):  # Sharded saving does not come through here.
        for local, te in renames.items():
            state[prefix + te] = state.pop(prefix + local)

    def on_load(module, state, prefix, metadata, strict, missing, *_):
        found = {te: state.pop(prefix + te) for te in set(renames.values()) if prefix + te in state}
        for local, te in renames.items():
            if te in found:
                state[prefix + local] = found[te]
            else:
                missing.append(prefix + te)

    layer.register_state_dict_post_hook(on_save)
    if ckpt_format == "torch":
        layer.register_load_state_dict_pre_hook(on_load)


def imitate_layer(layer, args):
    fused = fused_norms(layer, args)
    layer.submodules_config = dataclasses.replace(layer.submodules_config, sharded_state_dict_keys_map=fused)
    add_extra_states(layer, fused)
    names = {key: te_name(key, fused, args.moe_grouped_gemm) for key in layer.state_dict()}
    rename_keys(layer, {local: te for local, te in names.items() if local != te}, args.ckpt_format)


def imitate(model, args):
    for layer in model.decoder.layers:
        imitate_layer(layer, args)
    if model.decoder.final_layernorm is not None:
        add_extra_state(model.decoder.final_layernorm)
    for layer in model.mtp.layers if model.mtp_process else []:
        imitate_layer(layer.mtp_model_layer, args)
        for norm in layer.enorm, layer.hnorm, layer.final_layernorm:
            add_extra_state(norm)
