"""Encoder-decoders against transformers: logits, routing, what is written, and searches."""

import pytest
import sacrebleu
import torch

from recipes.translators import TRANSLATORS, build, logits_of, save_logits, token_ids
from support import FP32_TOLERANCE, fixture_model
from support.cli import convert, shardsmith
from support.translation import (
    SENTENCES,
    add_tokenizer,
    expected_tokens,
    flags_of,
    generated,
    load,
    tokenizer_of,
    write_lines,
)

ROUTINGS = [
    ("nllb-moe", dict(moe_eval_capacity_token_fraction=1.0)),
    ("nllb-moe", dict(moe_eval_capacity_token_fraction=0.2, batch_prioritized_routing=True)),
    ("nllb-moe", dict(normalize_router_prob_before_dropping=True)),
    ("nllb-moe", dict(moe_eval_capacity_token_fraction=-1.0, expert_capacity=5, router_bias=True)),
    ("switch_transformers", dict(expert_capacity=64)),
    ("switch_transformers", dict(expert_capacity=1, router_bias=True, num_sparse_decoder_layers=3)),
]
OTHERS = [
    ("fsmt", dict(src_vocab_size=101, tie_word_embeddings=True)),
    ("bart", dict(scale_embedding=True, activation_function="gelu_new")),
    ("m2m_100", dict(tie_word_embeddings=False, d_model=36)),
    ("t5", dict(relative_attention_num_buckets=32, relative_attention_max_distance=128)),
]
SEARCHES = [
    dict(num_beams=1),
    dict(num_beams=4),
    dict(num_beams=3, length_penalty=2.0, no_repeat_ngram_size=2),
    dict(num_beams=5, length_penalty=-0.5, min_new_tokens=6),
]


@pytest.mark.parametrize(("name", "changes"), ROUTINGS + OTHERS, ids=str)
def test_the_runtime_gives_the_oracles_logits(tmp_path, name, changes):
    model = build(name, **changes)
    model.save_pretrained(tmp_path / "model")
    save_logits(model, tmp_path / "logits", source=60, target=45)
    shardsmith("verify", tmp_path / "model", "--reference", tmp_path / "logits")


def test_the_dispatch_of_transformers_is_not_taken_for_right(tmp_path):
    model = build("nllb-moe")
    for module in model.modules():
        vars(module).pop("forward", None)
    save_logits(model, tmp_path / "logits")
    shardsmith("verify", fixture_model("nllb-moe"), "--reference", tmp_path / "logits", status=1)


@pytest.mark.parametrize("name", TRANSLATORS)
def test_transformers_loads_a_cast(tmp_path, name):
    cast = load(
        convert(fixture_model(name), tmp_path / "out", "hf", "--dtype", "bf16", "--max-shard-size", "20KB")
    )
    difference = logits_of(cast, token_ids()) - logits_of(build(name), token_ids())
    # Every weight is exact in BF16, but FSMT stores its sinusoids too.
    assert difference.abs().max() <= (0.02 if name == "fsmt" else FP32_TOLERANCE)


@pytest.mark.parametrize("name", ["bart", "m2m_100", "flan_t5"])
def test_searches_on_random_weights(tmp_path, name):
    model = build(name, num_layers=3)  # transformers sizes T5's cache by the encoder.
    model.save_pretrained(tmp_path / "model")
    lines = ["the shards of a model", "to", "a rather longer line, in the same batch"]
    for search in SEARCHES:
        settings = dict(search, max_new_tokens=12)
        for found in generated(add_tokenizer(tmp_path / "model"), lines, tmp_path, *flags_of(settings)):
            assert found["tokens"] == expected_tokens(model, found["promptTokens"], **settings), settings


@pytest.mark.parametrize("hub_id", ["google-t5/t5-small", "google/flan-t5-small"])
def test_real_models_write_the_same(tmp_path, hub_id):
    model, tokenizer = load(hub_id), tokenizer_of(hub_id)
    for search in SEARCHES[:3]:
        settings = dict(search, max_new_tokens=24)
        for line, found in zip(
            SENTENCES, generated(hub_id, SENTENCES, tmp_path, *flags_of(settings)), strict=True
        ):
            tokens = expected_tokens(model, tokenizer(line).input_ids, **settings)
            assert found["tokens"] == tokens, settings
            assert found["text"] == tokenizer.decode(
                tokens, skip_special_tokens=True, clean_up_tokenization_spaces=False
            )


def test_bleu_accepts_a_quantized_model(tmp_path):
    hub_id = "google-t5/t5-small"
    lines = [*SENTENCES[:2], "", "translate English to German: Thank you, and good night!"]
    targets = ["Das Haus ist wunderbar.", "Quel âge avez-vous ?", "", "Danke, und gute Nacht!"]
    quantized = convert(hub_id, tmp_path / "int8", "ctranslate2", "--quantize", "int8")
    files = [
        "--data",
        write_lines(tmp_path / "in", lines),
        "--targets",
        write_lines(tmp_path / "out", targets),
    ]
    found = shardsmith("verify", hub_id, quantized, "--bleu", *files)["bleu"]
    a, b = ([one["text"] for one in generated(model, lines, tmp_path)] for model in (hub_id, quantized))
    assert a[0] == targets[0]
    for key, texts, references in ("score", b, a), ("a", a, targets), ("b", b, targets):
        assert found[key] == pytest.approx(sacrebleu.corpus_bleu(texts, [references]).score, abs=1e-9)


def test_expert_loads_and_drops_are_those_of_transformers(tmp_path):
    model, kept = build("switch_transformers"), []
    routers = [module for module in model.modules() if type(module).__name__.endswith("Top1Router")]
    for router in routers:
        router.register_forward_hook(lambda _, inputs, output: kept.append(output))
    save_logits(model, tmp_path / "logits")
    found = shardsmith("verify", fixture_model("switch_transformers"), "--reference", tmp_path / "logits")
    masks = [
        next(part for part in output if not torch.is_floating_point(part)).view(-1, 4) for output in kept
    ]
    assert [layer["dropped"] for layer in found["experts"]["layers"]] == [
        pytest.approx(1 - mask.sum().item() / len(mask)) for mask in masks
    ]
