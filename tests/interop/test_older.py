"""Pre-Core Megatron, NeMo, fsdp_dtensor and Intel Gaudi's fork. Each holds a fixture's weights, so it must
convert to that fixture bit for bit, and give transformers' logits as it is stored."""

import json
import re
import shutil

import pytest
import torch
import torch.distributed.checkpoint as dcp
import yaml
from safetensors.torch import load_file, save_file

from support import fixture_logits, fixture_model, older
from support.cli import convert, shardsmith
from support.older import args_of, core_state, renamed
from support.tensors import assert_same_weights

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is disabled")

NESTING = {
    r"^embedding": "language_model.embedding",
    r"^decoder": "language_model.encoder",
    r"^output_layer": "language_model.output_layer",
}
LOCAL = NESTING | {
    "linear_qkv": "query_key_value",
    "linear_proj": "dense",
    "linear_fc1": "dense_h_to_4h",
    "linear_fc2": "dense_4h_to_h",
    "pre_mlp": "post_attention",
}
NAMES = {
    "2020": LOCAL | {r"\.encoder": ".transformer", "self_attention": "attention"},
    "2021": LOCAL,
    "2023": LOCAL | {"layernorm": "norm"},
    "te": NESTING
    | {
        r"input_layernorm\.": "self_attention.layernorm_qkv.layer_norm_",
        r"pre_mlp_layernorm\.": "layernorm_mlp.layer_norm_",
        r"mlp\.linear_(fc\d)\.": r"layernorm_mlp.\1_",
        "linear_qkv": "layernorm_qkv",
        "linear_proj": "proj",
        "final_layernorm": "final_norm",
    },
}


def assert_is_fixture(source, family, *options):
    """Return the Hugging Face output, and the report of its conversion."""
    target = source.parent / "hf"
    report = shardsmith("convert", source, target, "--to", "hf", *options)
    assert_same_weights(target, fixture_model(family))
    shardsmith("verify", source, "--reference", fixture_logits(family), *options)
    return target, report


def refusal(source, *options):
    return shardsmith("inspect", source, *options, status=2)["error"]["message"]


def pre_core(root, family, names, version, args, extra=None, file="model_optim_rng.pt", **sizes):
    tied = {r"language_model\.output_layer": "word_embeddings_for_head"} if family == "gpt2" else {}

    def restyle(state, _rank):
        state = older.in_order_of(version or 0, renamed(state, NAMES[names] | tied), head_size=8)
        return older.nested(state | (extra or {}))

    common = {"args": args, "checkpoint_version": version, "lr_scheduler": {}, "np_rng_state": ()}
    common = {key: value for key, value in common.items() if value is not None}
    return older.save_ranks(root, family, restyle, common, file, **sizes)


@pytest.mark.parametrize(("version", "tp"), [(None, 1), (0, 2), (1.0, 1), (1.0, 4), (2.0, 2)])
def test_each_order_of_qkv(tmp_path, version, tp):
    args = args_of("gpt2", model_parallel_size=tp)
    del args.tensor_model_parallel_size, args.pipeline_model_parallel_size
    source = pre_core(tmp_path / "old", "gpt2", "2020", version, args, tp=tp)
    _, report = assert_is_fixture(source, "gpt2")
    assert any("no checkpoint_version" in notice for notice in report["notices"]) == (version is None)
    assert {"lr_scheduler", "np_rng_state"} <= {entry["name"] for entry in report["leftOut"]}


@pytest.mark.parametrize(
    ("family", "names", "sizes"),
    [
        ("gpt2", "2021", dict(tp=2, pp=2, vpp=2)),
        ("gpt2", "te", dict(tp=2, pp=2)),
        ("llama", "2023", dict(tp=2, pp=4)),
    ],
)
def test_pre_core_pipelines(tmp_path, family, names, sizes):
    args = args_of(family, **sizes, use_legacy_models=True, openai_gelu=names == "2021")
    assert_is_fixture(pre_core(tmp_path / "old", family, names, 3.0, args, **sizes), family)


def test_early_distributed_optimizer(tmp_path):
    source = pre_core(tmp_path / "old", "gpt2", "2021", 3.0, args_of("gpt2", tp=2), file="model_rng.pt", tp=2)
    (source / "iter_0000005/mp_rank_00_001").mkdir()
    torch.save({}, source / "iter_0000005/mp_rank_00_001/optim.pt")
    _, report = assert_is_fixture(source, "gpt2")
    assert "optim.pt" in [entry["name"] for entry in report["leftOut"]]


def test_pre_core_without_args(tmp_path):
    source = pre_core(tmp_path / "old", "gpt2", "2020", None, None, tp=2, pp=2)
    assert "--assets" in refusal(source)
    assert_is_fixture(source, "gpt2", "--assets", fixture_model("gpt2"))


@pytest.mark.parametrize("to", ["megatron", "megatron-torch --tp 4", "trtllm --tp 2", "onnx"])
def test_interleaved_rows_reach_every_target(tmp_path, to):
    source = pre_core(tmp_path / "old", "gpt2", "2020", 1.0, args_of("gpt2", tp=2), tp=2)
    target = convert(source, tmp_path / "new", *to.split())
    shardsmith("verify", source, target, "--reference", fixture_logits("gpt2"))


def test_a_wrong_order_shows_and_can_be_set(tmp_path):
    source = pre_core(tmp_path / "old", "gpt2", "2020", 1.0, args_of("gpt2"))
    shardsmith(
        "verify", source, "--reference", fixture_logits("gpt2"), "--set", "checkpoint_version=0", status=1
    )
    assert "checkpoint_version is 1.5" in refusal(source, "--set", "checkpoint_version=1.5")


@pytest.mark.parametrize(
    ("args", "activation"),
    [
        ({}, "gelu"),
        (dict(bias_gelu_fusion=True), "gelu_tanh"),
        (dict(bias_gelu_fusion=True, onnx_safe=True), "gelu_tanh"),
        (dict(bias_gelu_fusion=True, onnx_safe=True, swiglu=False), "gelu"),
    ],
)
def test_pre_core_gelu(tmp_path, args, activation):
    source = pre_core(tmp_path / "old", "gpt2", "2021", 3.0, args_of("gpt2", openai_gelu=False, **args))
    assert shardsmith("inspect", source)["model"]["activation"] == activation


@pytest.mark.parametrize(
    ("args", "extra", "message"),
    [
        ({}, {"binary_head.weight": torch.zeros(2, 32)}, "BERT"),
        ({}, {"language_model.transformer.stray": torch.zeros(2)}, "language_model.transformer.stray has no"),
        (dict(num_experts=4), {}, "num_experts is 4"),
        (dict(use_rotary_position_embeddings=True, add_position_embedding=True), {}, "use_rotary_position"),
    ],
)
def test_pre_core_refusals(tmp_path, args, extra, message):
    assert message in refusal(pre_core(tmp_path / "old", "gpt2", "2020", 2.0, args_of("gpt2", **args), extra))


NEMO_SHARED = dict(num_layers=4, hidden_size=32, layernorm_epsilon=1e-5)
NEMO_LLAMA = NEMO_SHARED | dict(
    num_attention_heads=8,
    num_query_groups=2,
    kv_channels=6,
    ffn_hidden_size=40,
    position_embedding_type="rope",
    rotary_base=500000.0,
    share_embeddings_and_output_weights=False,
)
NEMO_1 = {
    "llama": NEMO_LLAMA
    | dict(
        mcore_gpt=True, encoder_seq_length=64, normalization="rmsnorm", bias=False, activation="fast-swiglu"
    ),
    "gpt2": NEMO_SHARED | dict(num_attention_heads=4, ffn_hidden_size=88, max_position_embeddings=40),
}
VOCABULARY = "--set", "vocab_size=101"


def nemo2(root, module="llama", **changes):
    older.save_torch_dist(root / "weights", renamed(core_state("llama"), {"^": "module."}), {"epoch": 0})
    package = f"nemo.collections.llm.gpt.model.{module}"
    config = NEMO_LLAMA | dict(
        _target_=f"{package}.Config",
        activation_func={"_call_": False, "_target_": "torch.nn.functional.silu"},
        transformer_layer_spec={"_call_": False, "_target_": f"{package}.default_layer_spec"},
        seq_length=64,
        normalization="RMSNorm",
        gated_linear_unit=True,
        add_bias_linear=False,
    )
    (root / "context/nemo_tokenizer").mkdir(parents=True)
    shutil.copy(fixture_model("llama") / "tokenizer.json", root / "context/nemo_tokenizer")
    (root / "context/model.yaml").write_text(
        yaml.dump({"_target_": f"{package}.Model", "config": config | changes})
    )
    return root


def test_nemo2(tmp_path):
    source = nemo2(tmp_path / "nemo")
    target, _ = assert_is_fixture(source, "llama")
    assert (target / "tokenizer.json").exists()
    listed = shardsmith("inspect", source / "weights", "--tensors")["tensors"]
    assert all(tensor["name"].startswith("module.") for tensor in listed)


def test_nemo2_settings(tmp_path):
    scaling = dict(scale_factor=32, low_freq_factor=2, high_freq_factor=5, old_context_len=16)
    model = shardsmith("inspect", nemo2(tmp_path / "scaled", **scaling))["model"]
    fields = "scaling", "factor", "low_frequency_factor", "high_frequency_factor", "original_context"
    assert [model[f"rope_{field}"] for field in fields] == ["llama3", 32, 2, 5, 16]
    # Its class scales the embedding, and no key says so.
    assert 'model_module is "gemma"' in refusal(nemo2(tmp_path / "gemma", "gemma"))


def test_nemo1_torch_dist(tmp_path):
    source = tmp_path / "nemo"
    older.save_torch_dist(source / "model_weights", renamed(core_state("llama"), {"^": "model."}), {})
    (source / "0f_vocab.json").write_text('{"last": 100}')
    config = NEMO_1["llama"] | {"tokenizer": {"vocab_file": "nemo:0f_vocab.json"}}
    (source / "model_config.yaml").write_text(yaml.dump(config))
    assert "vocab.json" in shardsmith("inspect", source)["assets"]
    assert_is_fixture(source, "llama", *VOCABULARY)
    assert "apply_embedding_scaling" in refusal(source, "--set", "apply_embedding_scaling=true")
    (source / "model_config.yaml").unlink()
    shardsmith("verify", source, fixture_model("llama"), "--assets", fixture_model("llama"))


@pytest.mark.parametrize(
    ("family", "tp", "pp", "folder", "legacy"),
    [
        ("llama", 1, 1, "", False),
        ("gpt2", 2, 2, "tp_rank_{:02}_pp_rank_{:03}", False),
        ("gpt2", 2, 1, "mp_rank_{:02}", True),
    ],
)
def test_nemo1_ranks(tmp_path, family, tp, pp, folder, legacy):
    source = tmp_path / "nemo"
    names = LOCAL | {r"language_model\.output_layer": "word_embeddings"} if family == "gpt2" else {}
    for rank, [state] in older.ranks(family, tp=tp, pp=pp):
        path = source / folder.format(*rank) / "model_weights.ckpt"
        path.parent.mkdir(parents=True)
        state = renamed(state, names | {"^": "model.module."})
        torch.save(older.in_order_of(0 if legacy else 3, state, head_size=8), path)
    sizes = dict(tensor_model_parallel_size=tp, pipeline_model_parallel_size=pp, megatron_legacy=legacy)
    (source / "model_config.yaml").write_text(yaml.dump(NEMO_1[family] | sizes))
    assert_is_fixture(source, family, *VOCABULARY)
    if legacy:
        assert shardsmith("inspect", source, "--set", "normalization=layernorm1p")["model"]["zero_centred"]


def test_nemo_archive(tmp_path):
    (tmp_path / "model.nemo").write_bytes(bytes(1024))
    assert "tar -xf" in refusal(tmp_path / "model.nemo")


def test_wrapped_names_in_rank_files(tmp_path):
    common = {"args": args_of("llama", tp=2, pp=2)}
    source = older.save_ranks(
        tmp_path / "old", "llama", lambda state, _: renamed(state, {"^": "module."}), common, tp=2, pp=2
    )
    assert_is_fixture(source, "llama")


def as_fsdp(state):
    split = {}
    for name, tensor in renamed(state, {"^": "module."}).items():
        halves = zip((f"{name}_w", f"{name}_v"), tensor.chunk(2), strict=False)
        split |= dict(halves) if re.search(r"linear_fc1\.(weight|bias)", name) else {name: tensor}
    return split


GROUPED = {r"local_experts\.(\d+)\.(.*)": r"\2\1"}


@pytest.mark.parametrize(("family", "names"), [("llama", {}), ("mixtral", {}), ("mixtral", GROUPED)])
def test_fsdp_dtensor(tmp_path, family, names):
    state = as_fsdp(renamed(core_state(family), names))
    optimizer = {"state": {"module.output_layer.weight": {"exp_avg": torch.zeros(3)}}}
    common = dict(args=args_of(family), checkpoint_version=3.0, iteration=5, optimizer=optimizer)
    older.save_dtensors(older.iteration_folder(tmp_path / "fsdp"), state, common)
    _, report = assert_is_fixture(tmp_path / "fsdp", family)
    assert [entry["kind"] for entry in report["leftOut"]] == ["optimizer state"]


@pytest.mark.parametrize("family", ["deepseek_v3", "gpt_oss"])
def test_fsdp_dtensor_with_shared_experts_mtp_and_biases(tmp_path, family):
    original = shutil.copytree(fixture_model(family), tmp_path / "original")
    if family == "deepseek_v3":
        add_mtp_layer(original)
    ranks = convert(original, tmp_path / "ranks", "megatron-torch")
    saved = torch.load(ranks / "release/mp_rank_00/model_optim_rng.pt", weights_only=False)
    state = as_fsdp({name: tensor for name, tensor in saved["model"].items() if tensor is not None})
    dcp.save({"args": saved["args"], "model": state}, checkpoint_id=tmp_path / "fsdp", no_dist=True)
    shutil.copytree(ranks / "hf", tmp_path / "fsdp/hf")
    target = convert(tmp_path / "fsdp", tmp_path / "hf", "hf")
    assert_same_weights(target, original)
    shardsmith("verify", tmp_path / "fsdp", target, "--reference", fixture_logits(family))


def add_mtp_layer(folder):
    tensors = load_file(folder / "model.safetensors")
    count = json.loads((folder / "config.json").read_text())["num_hidden_layers"]
    last, norm = f"model.layers.{count - 1}.", tensors["model.norm.weight"]
    layer = {name.removeprefix(last): -tensor for name, tensor in tensors.items() if name.startswith(last)}
    layer |= {f"{name}.weight": norm + i for i, name in enumerate(("enorm", "hnorm", "shared_head.norm"))}
    layer |= {
        "eh_proj.weight": torch.outer(norm, norm.repeat(2)),
        "embed_tokens.weight": tensors["model.embed_tokens.weight"].clone(),
        "shared_head.head.weight": tensors["lm_head.weight"].clone(),
    }
    save_file(tensors | renamed(layer, {"^": f"model.layers.{count}."}), folder / "model.safetensors")


def test_torch_dcp(tmp_path):
    folder = older.iteration_folder(tmp_path / "dcp")
    dcp.save({"args": args_of("llama"), "model": core_state("llama")}, checkpoint_id=folder, no_dist=True)
    assert_is_fixture(tmp_path / "dcp", "llama")
    assert "tensor parallelism" in refusal(tmp_path / "dcp", "--set", "tensor_model_parallel_size=2")


def test_unfinished_torch_dist_is_not_taken_for_torch_dcp(tmp_path):
    older.save_torch_dist(tmp_path, core_state("llama"), {"args": args_of("llama")})
    (tmp_path / "metadata.json").unlink()
    assert "Did the save finish?" in refusal(tmp_path)


BUFFERS = {"capacity_bins": 3, "bins_usage": 3, "total_requested_capacity": 1}


def bins_of(buffer, layer, t=0, p=0, e=0):
    return torch.arange(BUFFERS[buffer]) + int(f"{len(buffer)}{layer}{t}{p}{e}000000000")


def with_bins(state, layers, rank=()):
    return state | {
        f"decoder.layers.{i}.mlp.router.capacity_bins.{buffer}": bins_of(buffer, layer, *rank)
        for i, layer in enumerate(layers)
        for buffer in BUFFERS
    }


def assert_bins(file, expected, tp, pp, ep):
    """The fork's converter writes [buffer][layer][pp][ep][tp], with {} where a stage lacks the layer."""

    def plain(value):
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        return value.dtype, value.tolist()

    def of_layer(buffer, layer):
        return {
            p: {e: {t: expected(buffer, layer, t, p, e) for t in range(tp)} for e in range(ep)}
            for p in range(pp)
        }

    whole = {buffer: {layer: of_layer(buffer, layer) for layer in range(4)} for buffer in BUFFERS}
    assert plain(torch.load(file)) == plain(whole)


def test_capacity_bins_of_every_rank(tmp_path):
    def restyle(state, rank):
        return with_bins(state, [2 * rank[1], 2 * rank[1] + 1], rank)

    def expected(buffer, layer, t, p, e):
        return bins_of(buffer, layer, t, p, e) if layer // 2 == p else {}

    sizes = dict(tp=2, pp=2, ep=2)
    common = {"args": args_of("mixtral", **sizes, moe_capacity_bins_num=3)}
    source = older.save_ranks(tmp_path / "gaudi", "mixtral", restyle, common, **sizes)
    target, _ = assert_is_fixture(source, "mixtral")
    assert_bins(target / "capacity_bins.pt", expected, **sizes)
    onward = convert(target, tmp_path / "onward", "megatron")
    assert (onward / "hf/capacity_bins.pt").read_bytes() == (target / "capacity_bins.pt").read_bytes()
    dropped = convert(source, tmp_path / "dropped", "hf", "--drop", "*.capacity_bins.*")
    assert not (dropped / "capacity_bins.pt").exists()
    assert "apply_norm_post_sub_block" in refusal(source, "--set", "apply_norm_post_sub_block=true")


def test_capacity_bins_in_torch_dist(tmp_path):
    state = renamed(with_bins(core_state("mixtral"), range(4)), {"local_experts": "experts"})
    state = older.stacked(state, r"(?<=experts\.)\d+\.")
    older.save_torch_dist(tmp_path / "gaudi", state, {"args": args_of("mixtral", ep=2)})
    target, _ = assert_is_fixture(tmp_path / "gaudi", "mixtral")
    assert_bins(target / "capacity_bins.pt", lambda buffer, layer, *_: bins_of(buffer, layer), 1, 1, 2)


def dynamic_experts(state, first, fused, permuted):
    """IntelDynamicMLP's parameters, for a rank whose first expert is `first`."""
    restyled = {}
    for name, tensor in state.items():
        if not (match := re.match(r"(.*)local_experts\.(\d+)\.linear_fc(\d)\.weight", name)):
            restyled[name] = tensor
            continue
        owner, local, fc = match.groups()
        parts = {fc: tensor} if fused or fc == "2" else dict(zip(("11", "12"), tensor.chunk(2), strict=True))
        for number, part in parts.items():
            key = f"{owner}local_expert_{first + int(local)}_linear_fc{number}_weight"
            restyled[key] = (part if permuted else part.t()).contiguous()
    return restyled


@pytest.mark.parametrize(("fused", "permuted"), [(True, True), (False, False)])
@pytest.mark.parametrize("format", ["torch", "torch_dist"])
def test_dynamic_experts(tmp_path, format, fused, permuted):
    source, sizes = tmp_path / "gaudi", dict(tp=2 if format == "torch" else 1, ep=2)
    flags = dict(moe_dynamic_hpu=True, moe_fused_weights=fused, moe_permuted_weights=permuted)
    common = {"args": args_of("mixtral", **sizes, **flags)}

    def restyle(state, rank):
        return dynamic_experts(state, 2 * rank[2], fused, permuted)

    if format == "torch":
        older.save_ranks(source, "mixtral", restyle, common, **sizes)
    else:
        state = renamed(restyle(core_state("mixtral"), (0, 0, 0)), {"local_expert_": "experts."})
        older.save_torch_dist(source, older.stacked(state, r"(?<=experts\.)\d+_"), common)
    assert_is_fixture(source, "mixtral")
