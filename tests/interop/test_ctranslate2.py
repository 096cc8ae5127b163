"""The real CTranslate2 runs our exports, beside transformers and beside the models of its own converters."""

import shutil
from types import SimpleNamespace

import ctranslate2
import pytest
import torch
from ctranslate2.converters import FairseqConverter, TransformersConverter

from recipes import fairseq_models, models, translators
from support import FIXTURES, FP32_TOLERANCE, fixture_model, hf
from support.cli import convert, shardsmith
from support.translation import SENTENCES, add_tokenizer, load, read_json, tokenizer_of
from test_hub_gpt2 import PROMPT, TOLERANCE

LONG = dict(max_position_embeddings=8192, original_max_position_embeddings=2048)
LLAMA3 = dict(factor=8.0, low_freq_factor=1.5, high_freq_factor=4.0, original_max_position_embeddings=16)
# No window is shorter than the twelve tokens that are scored.
DECODERS = [
    ("llama", {}),
    ("llama", models.rope(1000, "linear", factor=4.0)),
    ("llama", dict(models.rope(1000, "llama3", **LLAMA3), attention_bias=True, mlp_bias=True)),
    ("gpt2", {}),
    ("mistral", dict(sliding_window=12)),
    ("qwen2", {}),
    ("qwen3", {}),
    ("gemma3_text", dict(sliding_window=12)),
    ("phi3", dict(LONG, sliding_window=None)),
]


@pytest.fixture
def folder(tmp_path):
    yield tmp_path
    shutil.rmtree(tmp_path)


def tokens_of(folder, side, ids):
    path = next(
        path for stem in (f"{side}_", "shared_", "") if (path := folder / f"{stem}vocabulary.json").exists()
    )
    vocabulary = read_json(path)
    return [vocabulary[i] for i in ids]


def scores_of(logits, ids):
    return logits.log_softmax(-1).gather(-1, torch.tensor(ids)[:, None])[:, 0].tolist()


def assert_decoder_scores(export, model, ids, tolerance=FP32_TOLERANCE):
    found = ctranslate2.Generator(str(export), compute_type="float32").score_batch(
        [tokens_of(export, "target", ids)]
    )
    with torch.no_grad():
        assert found[0].log_probs == pytest.approx(
            scores_of(model(torch.tensor([ids])).logits[0, :-1], ids[1:]), abs=tolerance
        )


def assert_translator_scores(export, model, source, target, tolerance=FP32_TOLERANCE):
    """The engine puts the start token before the target, and the last token behind it."""
    start, end = model.config.decoder_start_token_id, model.config.eos_token_id
    given = source[:-1] if read_json(export / "config.json")["add_source_eos"] else source
    engine = ctranslate2.Translator(str(export), compute_type="float32")
    found = engine.score_batch([tokens_of(export, "source", given)], [tokens_of(export, "target", target)])
    ids = dict(input_ids=torch.tensor([source]), decoder_input_ids=torch.tensor([[start, *target]]))
    assert found[0].log_probs == pytest.approx(
        scores_of(translators.logits_of(model, ids)[0], [*target, end]), abs=tolerance
    )


@pytest.mark.parametrize(("family", "changes"), DECODERS, ids=str)
def test_each_decoder_gives_the_scores_of_transformers(folder, family, changes):
    model = models.build(family, **changes)
    model.save_pretrained(folder / "source")
    export = convert(add_tokenizer(folder / "source"), folder / "out", "ctranslate2", "--verify")
    assert_decoder_scores(export, model, models.token_ids()[0].tolist())


@pytest.mark.parametrize("family", ["mistral", "gemma3_text"])
def test_generation_keeps_to_the_window(folder, family):
    export = convert(
        fixture_model(family),
        folder / "out",
        "ctranslate2",
        "--assets",
        fixture_model("llama") / "tokenizer.json",
    )
    prompt = [5, 42, 79]
    engine = ctranslate2.Generator(str(export))
    found = engine.generate_batch(
        [tokens_of(export, "target", prompt)], max_length=20, min_length=20, end_token=[]
    )
    expected = (
        models.build(family)
        .generate(torch.tensor([prompt]), max_new_tokens=16, eos_token_id=None)[0]
        .tolist()
    )
    assert found[0].sequences_ids[0][: len(expected)] == expected


@pytest.mark.parametrize("dtype", ["fp32", "bf16", "fp16"])
@pytest.mark.parametrize("name", ["fsmt", "bart", "m2m_100", "t5", "flan_t5"])
def test_each_translator_gives_the_scores_of_transformers(folder, name, dtype):
    export = convert(fixture_model(name), folder / "out", "ctranslate2", "--dtype", dtype)
    source, target = (ids[0].tolist() for ids in translators.token_ids().values())
    # The other weights are exact in 16 bits.
    rounds_sinusoids = dtype != "fp32" and name in (
        "fsmt",
        "m2m_100",
    )
    assert_translator_scores(
        export, translators.build(name), source, target, 0.02 if rounds_sinusoids else FP32_TOLERANCE
    )


def int8_pair(folder, source, converter, sinusoids=0):
    """All codes and scales are equal. Tables of sinusoids differ in their last bits."""
    converter.convert(str(folder / "theirs"), quantization="int8")
    ours = convert(source, folder / "ours", "ctranslate2", "--quantize", "int8")
    compared = shardsmith("verify", folder / "theirs", ours, "--no-run")["weights"]
    assert compared["rounded"] <= sinusoids, compared
    return ours, folder / "theirs"


def assert_same_translations(pair, sources):
    ours, theirs = (
        ctranslate2.Translator(str(path), compute_type="int8").translate_batch(
            sources, max_decoding_length=20, return_scores=True
        )
        for path in pair
    )
    assert [one.hypotheses for one in ours] == [one.hypotheses for one in theirs]
    assert [one.scores[0] for one in ours] == pytest.approx(
        [one.scores[0] for one in theirs], abs=FP32_TOLERANCE
    )


def assert_same_continuations(pair, prompt):
    ours, theirs = (
        ctranslate2.Generator(str(path), compute_type="int8").generate_batch(
            [prompt], max_length=32, return_scores=True
        )[0]
        for path in pair
    )
    assert len(ours.sequences[0]) > len(prompt)
    assert (ours.sequences, ours.scores) == (theirs.sequences, theirs.scores)


def test_t5_small(folder):
    hub_id = "google-t5/t5-small"
    tokenizer = tokenizer_of(hub_id)
    source, target = tokenizer(SENTENCES[0]).input_ids, tokenizer("Das Haus ist wunderbar.").input_ids[:-1]
    assert_translator_scores(convert(hub_id, folder / "fp32", "ctranslate2"), load(hub_id), source, target)
    sources = [tokenizer.convert_ids_to_tokens(tokenizer(line).input_ids) for line in SENTENCES]
    assert_same_translations(int8_pair(folder, hub_id, TransformersConverter(hub_id)), sources)


def test_gpt2(folder):
    hub_id = "openai-community/gpt2"
    tokenizer = tokenizer_of(hub_id)
    assert_decoder_scores(
        convert(hub_id, folder / "fp32", "ctranslate2"),
        hf.load(hub_id)[0],
        tokenizer(PROMPT).input_ids,
        TOLERANCE,
    )
    assert_same_continuations(
        int8_pair(folder, hub_id, TransformersConverter(hub_id)), tokenizer.tokenize(PROMPT)
    )


def test_llama_in_int8(folder):
    """Its converter leaves out a head size that is not the usual one."""
    models.build("llama", head_dim=4).save_pretrained(folder / "source")
    source = add_tokenizer(folder / "source")
    assert_same_continuations(
        int8_pair(folder, source, TransformersConverter(str(source))),
        tokenizer_of(source).tokenize("the shards"),
    )


@pytest.mark.parametrize("name", ["post_norm", "pre_norm"])
def test_fairseq(folder, monkeypatch, name):
    # The converter asks for these two, which came after 0.9.0.
    registry = {"transformer": "transformer"}
    head = property(lambda decoder: SimpleNamespace(weight=decoder.embed_tokens.weight, bias=None))
    monkeypatch.setattr(
        "fairseq.models.transformer.TransformerDecoder.output_projection", head, raising=False
    )
    monkeypatch.setattr("fairseq.models.ARCH_MODEL_NAME_REGISTRY", registry, raising=False)
    source = FIXTURES / "fairseq" / name
    model = load(convert(source, folder / "hf", "hf"))
    assert_translator_scores(
        convert(source, folder / "fp32", "ctranslate2"), model, [9, 30, 61, 12, 2], [7, 44, 20]
    )
    converter = FairseqConverter(str(source / "model.pt"), str(source), unsafe_deserialization=True)
    assert_same_translations(
        int8_pair(folder, source, converter, 2), [fairseq_models.WORDS[i::7] for i in range(3)]
    )


@pytest.mark.parametrize("name", ["bart", "m2m_100"])
def test_the_models_of_its_own_converter_are_read(folder, name):
    model = translators.build(name, encoder_ffn_dim=40, normalize_before=False)
    model.save_pretrained(folder / "source")
    TransformersConverter(str(add_tokenizer(folder / "source"))).convert(str(folder / "theirs"))
    assert shardsmith("verify", folder / "source", folder / "theirs")["b"]["family"] == name
    back = load(convert(folder / "theirs", folder / "back", "hf"))
    ids = translators.token_ids()
    assert torch.equal(translators.logits_of(back, ids), translators.logits_of(model, ids))
