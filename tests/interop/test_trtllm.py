"""Rank files against those of Megatron-Core's own converter, and the way back against transformers."""

import json

import pytest
import torch
from safetensors.torch import load_file

from recipes.models import VOCABULARY, build
from support import FAMILIES, fixture_case, fixture_logits, fixture_model, hf
from support.cli import convert, shardsmith
from support.server import serve
from support.tensors import assert_same_tensors, assert_same_weights, read_safetensors, same_bits

HEAD, EMBEDDING = "lm_head.weight", "transformer.vocab_embedding.weight"
QK_NORMS = ["q_layernorm", "k_layernorm"]


def read_ranks(folder):
    count = len(list(folder.glob("rank*.safetensors")))
    assert count, f"{folder} holds no rank file"
    return [load_file(folder / f"rank{rank}.safetensors") for rank in range(count)]


def ours(source, target, tp=1, pp=1, *options):
    return read_ranks(convert(source, target, "trtllm", "--tp", tp, "--pp", pp, *options))


def assert_same_ranks(found, expected, but=()):
    """Names that hold a word of `but` are not compared."""
    for pair in zip(found, expected, strict=True):
        assert_same_tensors(
            *({k: v for k, v in rank.items() if not any(w in k for w in but)} for rank in pair)
        )


def sizes_of(checkpoint):
    """The converter's config. A wrong size here would make it cut other rows than we do, or fail."""
    spec = shardsmith("inspect", checkpoint)["model"]
    return dict(
        num_layers=spec["layers"],
        hidden_size=spec["hidden"],
        num_attention_heads=spec["heads"],
        num_query_groups=spec["kv_heads"],
        kv_channels=spec["head_dim"],
        gated_linear_unit=spec["gated"],
        normalization="RMSNorm" if spec["norm"] == "rms" else "LayerNorm",
        vocab_size=spec["vocab"],
    )


@pytest.fixture(scope="module")
def attempt():
    with serve("megatron", "support.trtllm_converter") as ask:

        def run(checkpoint, target, changes=None, **options):
            model = {**sizes_of(checkpoint), **(changes or {})}
            return ask(dict(checkpoint=str(checkpoint), target=str(target), model=model, **options))

        yield run


@pytest.fixture
def theirs(attempt, tmp_path):
    def run(checkpoint, tp=1, pp=1, name="theirs", **options):
        report = attempt(checkpoint, tmp_path / name, tp=tp, pp=pp, **options)
        assert "error" not in report, report["error"]
        return read_ranks(tmp_path / name)

    return run


def as_megatron(family, folder, **changes):
    """A family's model, with changes, as Hugging Face and as torch_dist."""
    source = fixture_model(family)
    if changes:
        source = folder / "hf"
        build(family, **changes).save_pretrained(source)
    return source, convert(source, folder / "megatron", "megatron")


@pytest.mark.parametrize(
    ("case", "tp", "pp", "parallel_embedding"),
    [
        ("llama_dist_tp2_pp2", 1, 1, False),
        ("llama_dist_tp2_pp2", 2, 2, True),
        ("llama_dist_tp2_pp2", 4, 1, False),
        ("mixtral_dist_tp2_ep2", 1, 1, False),
        ("mixtral_dist_tp2_ep2", 2, 2, False),
        ("mixtral_dist_tp2_ep2", 4, 1, True),
    ],
)
def test_checkpoints_that_megatron_saved(theirs, tmp_path, case, tp, pp, parallel_embedding):
    found = ours(
        fixture_case(case), tmp_path / "ours", tp, pp, *["--parallel-embedding"] * parallel_embedding
    )
    assert_same_ranks(found, theirs(fixture_case(case), tp, pp, parallel_embedding=parallel_embedding))


@pytest.mark.parametrize(
    ("family", "tp", "pp"),
    [("qwen2", 4, 3), ("gpt2", 2, 2), ("mistral", 2, 1), ("mixtral", 4, 2)],
)
def test_hugging_face_sources(theirs, tmp_path, family, tp, pp):
    """Biases on repeated KV heads, uneven stages, a table of positions, and a head size of its own."""
    source, checkpoint = as_megatron(family, tmp_path, vocab_size=104, tie_word_embeddings=False)
    found = ours(source, tmp_path / "ours", tp, pp, "--parallel-embedding")
    assert_same_ranks(found, theirs(checkpoint, tp, pp, parallel_embedding=True))


# The converter's faults. Each test shows the fault first, so that it fails once Megatron has mended it.


def test_routers_are_fp32(theirs, tmp_path):
    checkpoint = convert(fixture_model("mixtral"), tmp_path / "megatron", "megatron", "--dtype", "bf16")
    expected = theirs(checkpoint, dtype="bfloat16")
    routers = [name for name in expected[0] if "router" in name]
    assert [expected[0][name].dtype for name in routers] == [torch.bfloat16] * 4
    expected[0] |= {name: expected[0][name].float() for name in routers}
    assert_same_ranks(ours(checkpoint, tmp_path / "ours"), expected)


def test_the_head_is_padded(theirs, tmp_path):
    source, checkpoint = as_megatron("llama", tmp_path)
    expected = theirs(checkpoint, 2)
    assert [len(rank[HEAD]) for rank in expected] == [51, 50]
    expected[1][HEAD] = torch.nn.functional.pad(expected[1][HEAD], (0, 0, 0, 1))
    assert_same_ranks(ours(source, tmp_path / "ours", 2), expected)


def test_a_tied_head_is_written(theirs, tmp_path):
    checkpoint = fixture_case("gpt2_dist_te_tp2_pp2_tied")
    expected = theirs(checkpoint, 2, 2)
    assert not any(HEAD in rank for rank in expected)
    padded = torch.nn.functional.pad(expected[0][EMBEDDING], (0, 0, 0, 1))
    for rank, share in zip(expected[2:], padded.chunk(2), strict=True):
        rank[HEAD] = share
    tanh_gelu = "--set", "bias_gelu_fusion=true"  # TensorRT-LLM has no other.
    assert_same_ranks(ours(checkpoint, tmp_path / "ours", 2, 2, *tanh_gelu), expected)


def test_sixteen_ranks_get_only_their_own_tensors(theirs, tmp_path):
    sizes = dict(num_attention_heads=16, intermediate_size=48, vocab_size=112, num_hidden_layers=1)
    source, checkpoint = as_megatron("llama", tmp_path, **sizes)
    found, expected = ours(source, tmp_path / "ours", 16), theirs(checkpoint, 16)
    assert any(name.endswith(".10.bin") for name in expected[0])
    assert_same_ranks(found, [{k: v for k, v in rank.items() if not k.endswith(".bin")} for rank in expected])


def test_a_zero_centred_rms_norm_is_not_copied_as_it_is(theirs, tmp_path):
    checkpoint, name = fixture_case("llama_dist_tp2_pp2"), "transformer.ln_f.weight"
    centred = theirs(checkpoint, name="centred", changes=dict(layernorm_zero_centered_gamma=True))
    assert same_bits(centred[0][name], theirs(checkpoint)[0][name])  # It should be larger by 1.
    found = ours(checkpoint, tmp_path / "ours", 1, 1, "--set", "layernorm_zero_centered_gamma=true")
    assert same_bits(found[0][name], centred[0][name] + 1)


def test_a_zero_centred_layer_norm_gets_the_converters_sums(theirs, tmp_path):
    checkpoint = fixture_case("gpt2_dist_te_tp2_pp2_tied")
    expected = theirs(checkpoint, changes=dict(layernorm_zero_centered_gamma=True))
    settings = "--set", "layernorm_zero_centered_gamma=true", "--set", "bias_gelu_fusion=true"
    found = ours(checkpoint, tmp_path / "ours", 1, 1, *settings)
    norms = [name for name in found[0] if "layernorm" in name or "ln_f" in name]
    assert norms
    for name in norms:
        assert same_bits(found[0][name], expected[0][name]), name


@pytest.mark.parametrize("family", ["qwen3", "qwen3_moe"])
def test_norms_of_q_and_k_are_written(attempt, theirs, tmp_path, family):
    source, checkpoint = as_megatron(family, tmp_path, vocab_size=104)
    assert "_layernorm" in attempt(checkpoint, tmp_path / "failed")["error"].splitlines()[-1]
    found = ours(checkpoint, tmp_path / "ours", 2, 2)
    assert_same_ranks(found, theirs(checkpoint, 2, 2, without=QK_NORMS), but=QK_NORMS)
    original = read_safetensors(source)
    for rank, tensors in enumerate(found):
        for local, part in (0, "q"), (0, "k"), (1, "q"), (1, "k"):
            expected = original[f"model.layers.{rank // 2 * 2 + local}.self_attn.{part}_norm.weight"]
            assert same_bits(
                tensors[f"transformer.layers.{local}.attention.{part}_layernorm.weight"], expected
            )


@pytest.mark.parametrize("experts", ["grouped", "sequential"])
def test_experts_in_any_form_and_over_ep(theirs, tmp_path, experts):
    """The converter takes only stacked experts and has no EP. Ours at TP 4, EP 2 are halves of its TP 2."""
    source, stacked = as_megatron("mixtral", tmp_path, vocab_size=104)
    unstacked = convert(source, tmp_path / "unstacked", "megatron-torch", "--experts", experts)
    expected, halved = theirs(stacked, 4), theirs(stacked, 2, name="halved")
    for rank, tensors in enumerate(expected):
        names = [name for name in tensors if name.endswith(("mlp.fc.weight", "mlp.proj.weight"))]
        tensors |= {name: halved[rank // 2][name].chunk(2)[rank % 2] for name in names}
    assert_same_ranks(ours(unstacked, tmp_path / "ours", 4, 1, "--ep", 2), expected)


def test_the_converters_rank_files_are_read(theirs, tmp_path):
    """With a config in the older spelling that Megatron's exporter uses, and without hf/."""
    source, checkpoint = as_megatron("mixtral", tmp_path, vocab_size=104)
    theirs(checkpoint, 4, 3, parallel_embedding=True)
    config = dict(
        architecture="LlamaForCausalLM",
        dtype="float32",
        num_hidden_layers=4,
        num_attention_heads=8,
        num_key_value_heads=2,
        head_size=6,
        hidden_size=32,
        intermediate_size=20,
        vocab_size=104,
        position_embedding_type="rope_gpt_neox",
        max_position_embeddings=64,
        hidden_act="swiglu",
        use_parallel_embedding=True,
        rotary_base=300_000,
        moe_num_experts=4,
        moe_top_k=2,
        moe_normalization_mode=1,
        moe_tp_mode=2,
        mapping=dict(world_size=12, tp_size=4, pp_size=3),
    )
    (tmp_path / "theirs" / "config.json").write_text(json.dumps(config))
    shardsmith("verify", source, tmp_path / "theirs")
    assert_same_weights(convert(tmp_path / "theirs", tmp_path / "back", "hf"), source)


@pytest.mark.parametrize("family", FAMILIES)
def test_transformers_loads_the_way_back_without_hf(tmp_path, family):
    """Its config is then made from TensorRT-LLM's alone."""
    ranks = convert(fixture_model(family), tmp_path / "ranks", "trtllm", "--tp", 4, "--pp", 2)
    (ranks / "hf").rename(tmp_path / "hf")
    back = convert(ranks, tmp_path / "back", "hf")
    assert_same_weights(back, fixture_model(family))
    hf.assert_verdict(hf.judge(back, fixture_logits(family)), VOCABULARY)
