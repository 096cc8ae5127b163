"""torch and Python's own zip reader accept our Megatron files, with nothing of Megatron installed."""

import argparse
import io
import zipfile

import pytest
import torch
from torch.distributed.checkpoint import FileSystemReader
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save

from support import fixture_model
from support.megatron import DIST, TORCH, Layout
from support.tensors import assert_same_tensors, read_safetensors, same_bits

SOURCE = fixture_model("mixtral")
LAYERS = EXPERTS = 4


@pytest.fixture(scope="module")
def sharded(tmp_path_factory):
    layout = Layout(tp=2, ep=2, max_shard_size="50KB")
    return layout.write(SOURCE, tmp_path_factory.mktemp("dist") / "megatron", DIST) / "release"


def load_checked(data):
    """torch checks no CRC, so zipfile does. Megatron's own load allows few classes besides Namespace."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        assert archive.testzip() is None
    with torch.serialization.safe_globals([argparse.Namespace]):
        return torch.load(io.BytesIO(data), weights_only=True)


def rank_files(checkpoint):
    files = checkpoint.glob("release/mp_rank_*/model_optim_rng.pt")
    return {file.parent.name: load_checked(file.read_bytes()) for file in files}


def weights(model):
    return {name: tensor for name, tensor in model.items() if not name.endswith("_extra_state")}


def stack_experts(grouped, count):
    stacked = {name: tensor for name, tensor in grouped.items() if ".experts." not in name}
    for stem in (name.removesuffix("0") for name in grouped if name.endswith(".weight0")):
        stacked[stem] = torch.stack([grouped[f"{stem}{expert}"] for expert in range(count)])
    return stacked


def test_rank_files(tmp_path):
    ranks = rank_files(Layout(tp=2, pp=2, vpp=2, ep=2).write(SOURCE, tmp_path / "megatron", TORCH))
    assert set(ranks) == {f"mp_rank_0{t}_00{p}_00{e}" for t in (0, 1) for p in (0, 1) for e in (0, 1)}
    for state in ranks.values():
        assert {"args", "checkpoint_version", "model0", "model1"} <= state.keys()
        assert (state["args"].vocab_size, state["args"].padded_vocab_size) == (101, 256)


def test_single_experts_are_the_grouped_ones_stacked(tmp_path):
    """Megatron-Core builds this class only on a GPU, so the grouped output that it judges stands in."""
    grouped, single = (
        rank_files(Layout(tp=2, ep=2, experts=experts).write(SOURCE, tmp_path / experts, TORCH))
        for experts in ("grouped", "single")
    )
    assert len(single) == 4
    assert single.keys() == grouped.keys()
    for rank, state in single.items():
        assert state["model"]["decoder.layers.0.mlp.experts.linear_fc1.weight"].shape == (2, 20, 32)
        assert_same_tensors(weights(state["model"]), stack_experts(weights(grouped[rank]["model"]), 2))


def test_common_state(sharded):
    common = load_checked((sharded / "common.pt").read_bytes())
    assert common["checkpoint_version"] == 3.0
    assert (common["args"].num_layers, common["args"].num_experts) == (LAYERS, EXPERTS)


def test_every_item_of_torch_dist_is_a_sound_zip(sharded):
    metadata = FileSystemReader(sharded).read_metadata()
    files = {file.name: file.read_bytes() for file in sharded.glob("*.distcp")}
    assert len(files) > 1
    assert {item.relative_path for item in metadata.storage_data.values()} == files.keys()
    for index, item in metadata.storage_data.items():
        value = load_checked(files[item.relative_path][item.offset : item.offset + item.length])
        if "_extra_state" in index.fqn:
            assert value == [None]
        else:
            chunks = metadata.state_dict_metadata[index.fqn].chunks
            assert [value.shape] == [chunk.sizes for chunk in chunks if chunk.offsets == index.offset]


def test_torch_reads_torch_dist(sharded, tmp_path):
    dcp_to_torch_save(sharded, tmp_path / "whole.pt")
    whole = torch.load(tmp_path / "whole.pt", weights_only=False)
    source = read_safetensors(SOURCE)
    padded = torch.cat([source["model.embed_tokens.weight"], torch.zeros(256 - 101, 32)])
    assert same_bits(whole["embedding.word_embeddings.weight"], padded)
    fc1 = whole["decoder.layers.mlp.experts.experts.linear_fc1.weight"]
    assert fc1.shape == (LAYERS, EXPERTS, 40, 32)
    for layer in range(LAYERS):
        for expert in range(EXPERTS):
            stem = f"model.layers.{layer}.block_sparse_moe.experts.{expert}"
            assert same_bits(fc1[layer, expert], torch.cat([source[f"{stem}.w{n}.weight"] for n in (1, 3)]))
