"""Older and neighbouring Megatron checkpoints of the Hugging Face fixtures, built without shardsmith."""

import argparse
import ast
import itertools
import json
import multiprocessing
import re
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from safetensors.torch import load_file
from torch.distributed.tensor import DTensor, Shard, init_device_mesh

from support import fixture_model

MEGATRON = Path(sys.prefix, "megatron", "megatron")
LAYERS, PADDED_VOCAB, EXPERTS = 4, 128, 4

SHARED = dict(num_layers=LAYERS, hidden_size=32, vocab_size=101)
LLAMA = SHARED | dict(
    num_attention_heads=8,
    group_query_attention=True,
    num_query_groups=2,
    kv_channels=6,
    ffn_hidden_size=40,
    max_position_embeddings=64,
    position_embedding_type="rope",
    rotary_base=500000,
    normalization="RMSNorm",
    norm_epsilon=1e-5,
    swiglu=True,
    add_bias_linear=False,
    untie_embeddings_and_output_weights=True,
)
ARGS = {
    # As few as a run of 2020 has.
    "gpt2": SHARED
    | dict(num_attention_heads=4, ffn_hidden_size=88, max_position_embeddings=40, openai_gelu=True),
    "llama": LLAMA,
    "mixtral": LLAMA | dict(ffn_hidden_size=20, rotary_base=300000, num_experts=EXPERTS, moe_router_topk=2),
}


def core_state(family, layers=range(LAYERS), tp=0, tp_size=1, experts=range(EXPERTS)):
    """What a rank of Megatron-Core's GPTModel with local layers holds."""
    hf = load_file(fixture_model(family) / "model.safetensors")
    groups = ARGS[family].get("num_query_groups", ARGS[family]["num_attention_heads"])

    def share(tensor, axis=0):
        return tensor.chunk(tp_size, axis)[tp].clone()

    def vocabulary(table):
        return share(torch.cat([table, table.new_zeros(PADDED_VOCAB - len(table), table.shape[1])]))

    def by_group(*parts):
        return share(torch.cat([part.unflatten(0, (groups, -1)) for part in parts], 1).flatten(0, 1))

    def gated(prefix, gate, up, down):
        return {
            f"{prefix}linear_fc1.weight": torch.cat([share(gate), share(up)]),
            f"{prefix}linear_fc2.weight": share(down, 1),
        }

    def gpt2_layer(w):
        state = {}
        for p in "weight", "bias":
            get = {name[: -len(p) - 1]: t.t() for name, t in w.items() if name.endswith(p)}
            columns = (lambda t: share(t, 1)) if p == "weight" else torch.clone
            state |= {
                f"input_layernorm.{p}": get["ln_1"],
                f"self_attention.linear_qkv.{p}": by_group(*get["attn.c_attn"].chunk(3)),
                f"self_attention.linear_proj.{p}": columns(get["attn.c_proj"]),
                f"pre_mlp_layernorm.{p}": get["ln_2"],
                f"mlp.linear_fc1.{p}": share(get["mlp.c_fc"]),
                f"mlp.linear_fc2.{p}": columns(get["mlp.c_proj"]),
            }
        return state

    def llama_layer(w):
        state = {
            "input_layernorm.weight": w["input_layernorm.weight"],
            "self_attention.linear_qkv.weight": by_group(*(w[f"self_attn.{x}_proj.weight"] for x in "qkv")),
            "self_attention.linear_proj.weight": share(w["self_attn.o_proj.weight"], 1),
            "pre_mlp_layernorm.weight": w["post_attention_layernorm.weight"],
        }
        if family == "llama":
            return state | gated("mlp.", *(w[f"mlp.{x}_proj.weight"] for x in ("gate", "up", "down")))
        for i, expert in enumerate(experts):
            matrices = (w[f"block_sparse_moe.experts.{expert}.w{n}.weight"] for n in "132")
            state |= gated(f"mlp.experts.local_experts.{i}.", *matrices)
        return state | {"mlp.router.weight": w["block_sparse_moe.gate.weight"]}

    def below(prefix):
        return {name.removeprefix(prefix): t for name, t in hf.items() if name.startswith(prefix)}

    is_gpt2, is_first, is_last = family == "gpt2", 0 in layers, LAYERS - 1 in layers
    embedding = hf["transformer.wte.weight" if is_gpt2 else "model.embed_tokens.weight"]
    state = {"embedding.word_embeddings.weight": vocabulary(embedding)} if is_first else {}
    if is_first and is_gpt2:
        state["embedding.position_embeddings.weight"] = hf["transformer.wpe.weight"]
    for i, n in enumerate(layers):
        layer = (
            gpt2_layer(below(f"transformer.h.{n}.")) if is_gpt2 else llama_layer(below(f"model.layers.{n}."))
        )
        state |= {f"decoder.layers.{i}.{name}": tensor for name, tensor in layer.items()}
    if is_last:
        norm = below("transformer.ln_f." if is_gpt2 else "model.norm.")
        state |= {f"decoder.final_layernorm.{p}": tensor for p, tensor in norm.items()}
    if is_last and not (is_gpt2 and is_first):
        state["output_layer.weight"] = vocabulary(hf.get("lm_head.weight", embedding))
    return state


def renamed(state, replacements):
    def rename(name):
        for pattern, replacement in replacements.items():
            name = re.sub(pattern, replacement, name)
        return name

    return {rename(name): tensor for name, tensor in state.items()}


def nested(state):
    """A pre-Core state dict. The layers stay one flat dict."""
    root = {}
    for name, tensor in state.items():
        stack = re.match(r"(language_model)\.(encoder|transformer)\.(.*)", name)
        *path, leaf = stack.groups() if stack else name.split(".")
        owner = root
        for key in path:
            owner = owner.setdefault(key, {})
        owner[leaf] = tensor
    return root


def in_order_of(version, state, head_size):
    """Undo what Megatron's own `fix_query_key_value_ordering` does to this version's rows."""
    wanted = "fix_query_key_value_ordering", "_transpose_first_dim"
    source = ast.parse((MEGATRON / "training/checkpointing.py").read_text())
    source.body = [node for node in source.body if getattr(node, "name", None) in wanted]
    scope = {"print_rank_0": len}  # Importing the whole module would take seconds.
    exec(compile(source, "checkpointing.py", "exec"), scope)

    def reorder(name, tensor):
        rows = torch.arange(len(tensor))
        attention = SimpleNamespace(
            hidden_size_per_attention_head=head_size,
            num_attention_heads_per_partition=len(tensor) // (3 * head_size),
        )
        encoder = SimpleNamespace(layers=[SimpleNamespace(self_attention=attention)])
        model = SimpleNamespace(
            language_model=SimpleNamespace(encoder=encoder), named_parameters=lambda: [(name, rows)]
        )
        scope["fix_query_key_value_ordering"](model, version)
        return tensor[rows.argsort()]

    return {name: reorder(name, tensor) for name, tensor in state.items()}


def ranks(family, tp=1, pp=1, vpp=1, ep=1):
    """Yield each rank's (TP, PP, EP) numbers and its model chunks."""
    size, count = LAYERS // (pp * vpp), EXPERTS // ep
    for t, p, e in itertools.product(range(tp), range(pp), range(ep)):
        starts = [(v * pp + p) * size for v in range(vpp)]
        experts = range(e * count, (e + 1) * count)
        yield (t, p, e), [core_state(family, range(s, s + size), t, tp, experts) for s in starts]


def iteration_folder(root):
    (root / "iter_0000005").mkdir(parents=True)
    (root / "latest_checkpointed_iteration.txt").write_text("5")
    return root / "iter_0000005"


def save_ranks(root, family, restyle, common, file="model_optim_rng.pt", **sizes):
    """`restyle(state, rank)` turns a Core state dict into the one to store."""
    folder = iteration_folder(root)
    for (t, p, e), chunks in ranks(family, **sizes):
        numbers = [f"{n:03}" for n, size in ((p, "pp"), (e, "ep")) if sizes.get(size, 1) > 1]
        path = folder / "_".join([f"mp_rank_{t:02}", *numbers]) / file
        path.parent.mkdir()
        keys = [f"model{v}" for v in range(len(chunks))] if len(chunks) > 1 else ["model"]
        models = {key: restyle(chunk, (t, p, e)) for key, chunk in zip(keys, chunks, strict=True)}
        torch.save({"iteration": 5, **common, **models}, path)
    return root


def args_of(family, tp=1, pp=1, ep=1, vpp=None, **others):
    sizes = dict(tensor_model_parallel_size=tp, pipeline_model_parallel_size=pp)
    return argparse.Namespace(**ARGS[family] | sizes | dict(expert_model_parallel_size=ep) | others)


def stacked(state, axis):
    """Stack the tensors whose names differ only in the number that `axis` matches."""
    stacks = {}
    for name, tensor in state.items():
        stacks.setdefault(re.sub(axis, "", name), []).append(tensor)
    return {name: state[name] if name in state else torch.stack(parts) for name, parts in stacks.items()}


def save_torch_dist(folder, state, common):
    dcp.save(stacked(state, r"(?<=layers\.)\d+\."), checkpoint_id=folder, no_dist=True)
    (folder / "metadata.json").write_text(json.dumps({"sharded_backend": "torch_dist"}))
    torch.save(common, folder / "common.pt")


def save_dtensors(folder, state, common, world=3):
    """Each rank has a stretch of rows, uneven and at times empty. Megatron-FSDP's code describes them."""
    uneven = runpy.run_path(f"{MEGATRON}/core/distributed/fsdp/src/megatron_fsdp/uneven_dtensor.py")

    def work(rank):
        dist.init_process_group("gloo", f"file://{folder.parent}/store", world_size=world, rank=rank)
        mesh, model = init_device_mesh("cpu", (world,)), {}
        for i, (name, whole) in enumerate(state.items()):
            cuts = sorted(n * (i + 1) * 7 % (len(whole) + 1) * (i % 3 > 0) for n in range(1, world))
            local = whole.tensor_split(cuts)[rank].contiguous()
            model[name] = DTensor.from_local(
                local, mesh, [Shard(0)], shape=whole.shape, stride=whole.contiguous().stride()
            )
        whole_state = uneven["preprocess_state_dict_for_uneven_dtensor"]({**common, "model": model})
        dcp.save(whole_state, checkpoint_id=folder)

    processes = [multiprocessing.get_context("fork").Process(target=work, args=[r]) for r in range(world)]
    for process in processes:
        process.start()
    for process in processes:
        process.join(60)
        process.kill()
    assert [process.exitcode for process in processes] == [0] * world
