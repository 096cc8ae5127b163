"""Checkpoints that the real fairseq wrote, in transformers, with the tokenizers that are built for them."""

import argparse
import io
import shutil
from pathlib import Path

import pytest
import sentencepiece
import torch
from omegaconf import OmegaConf
from safetensors.torch import load_file
from transformers.models.m2m_100.tokenization_m2m_100 import FAIRSEQ_LANGUAGE_CODES

from recipes import fairseq_forms, fairseq_models
from recipes.fairseq_models import CASES, PRE_NORM
from recipes.translators import build, logits_of, token_ids
from support import FIXTURES, FP32_TOLERANCE
from support.cli import convert, shardsmith
from support.translation import expected_tokens, load, read_json, tokenizer_of

TEXT = "the other thing and the end."
CORPUS = Path(argparse.__file__).read_text().splitlines()[:900]


@pytest.mark.parametrize(
    ("name", "architecture"), [("post_norm", "FSMT"), ("pre_norm", "M2M100"), ("bart", "Bart")]
)
def test_transformers_gives_fairseqs_logits(tmp_path, name, architecture):
    fairseq_models.make(tmp_path / "source", name, tmp_path / "logits")
    model = load(convert(tmp_path / "source", tmp_path / "hf", "hf", "--verify"))
    ids = load_file(tmp_path / "logits")
    expected = ids.pop("logits")
    assert type(model).__name__ == f"{architecture}ForConditionalGeneration"
    assert (logits_of(model, ids) - expected).abs().max() <= FP32_TOLERANCE


@pytest.mark.parametrize(
    "flags",
    [
        "--arch transformer --activation-fn gelu --decoder-ffn-embed-dim 28 --encoder-attention-heads 2",
        "--arch transformer_wmt_en_de_big_t2t --no-scale-embedding",
        "--arch transformer --share-all-embeddings",
    ],
)
def test_other_settings(tmp_path, flags):
    args, task, original = fairseq_models.build(tmp_path / "source", flags, CASES["pre_norm"][1])
    fairseq_models.save(tmp_path / "source/model.pt", args, task, original)
    fairseq_models.save_logits(original, tmp_path / "logits")
    ids = load_file(tmp_path / "logits")
    expected = ids.pop("logits")
    model = load(convert(tmp_path / "source", tmp_path / "hf", "hf"))
    assert (logits_of(model, ids) - expected).abs().max() <= FP32_TOLERANCE


def test_rank_files_become_one_mixture(tmp_path):
    model = load(convert(FIXTURES / "fairseq/moe", tmp_path / "hf", "hf"))
    assert torch.equal(logits_of(model, token_ids()), logits_of(build("nllb-moe"), token_ids()))


def ids_in(dictionary, pieces):
    return dictionary.encode_line(" ".join(pieces), add_if_not_exist=False).tolist()


def assert_both_encode(folder, expected, *flags, **settings):
    tokenizer = tokenizer_of(folder)
    for key, value in settings.items():
        setattr(tokenizer, key, value)
    assert tokenizer(TEXT).input_ids == expected
    found = shardsmith("generate", folder, "--prompt", TEXT, "--max-new-tokens", 6, "--num-beams", 2, *flags)
    assert found["promptTokens"] == expected
    return tokenizer, found


@pytest.mark.parametrize("name", ["post_norm", "pre_norm"])
def test_bpe_codes(tmp_path, name):
    _, task, _ = fairseq_models.build(tmp_path / "source", *CASES[name])
    pieces = ["the", "o@@", "th@@", "er", "th@@", "in@@", "g", "and", "the", "e@@", "n@@", "d", "."]
    folder = convert(FIXTURES / "fairseq" / name, tmp_path / "hf", "hf")
    tokenizer, _ = assert_both_encode(folder, ids_in(task.source_dictionary, pieces))
    assert tokenizer.decode(ids_in(task.target_dictionary, pieces), skip_special_tokens=True) == TEXT


def test_bart_takes_its_tokens_from_gpt2(tmp_path):
    gpt2 = tokenizer_of("openai-community/gpt2")
    words = [str(n) for n in range(50256, -1, -1)]
    args, task, model = fairseq_models.build(
        tmp_path / "source", "--arch bart_large", dict(de=words, en=words)
    )
    fairseq_models.save(tmp_path / "source/model.pt", args, task, model)
    folder = convert(tmp_path / "source", tmp_path / "hf", "hf", "--assets", "openai-community/gpt2")
    expected = [0, *ids_in(task.source_dictionary, map(str, gpt2(TEXT).input_ids))]
    _, found = assert_both_encode(folder, expected)
    assert found["tokens"] == expected_tokens(load(folder), expected, max_new_tokens=6, num_beams=2)


def with_sentencepiece(folder, algorithm, tags=(), filler=(), **settings):
    """The tags are in the embedding and not in the dictionary's file, unless `filler` follows them."""
    proto = io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(CORPUS),
        model_writer=proto,
        vocab_size=300,
        model_type=algorithm,
        minloglevel=2,
    )
    processor = sentencepiece.SentencePieceProcessor(model_proto=proto.getvalue())
    pieces = [processor.id_to_piece(i) for i in range(299, 2, -1)]
    words = [*pieces, *tags, *filler]
    flags = f"--arch transformer --share-all-embeddings {PRE_NORM}"
    args, task, model = fairseq_models.build(folder, flags, dict(de=words, en=words))
    vars(args).update(settings)
    fairseq_models.save(folder / "model.pt", args, task, model)
    for language in "de", "en":
        (folder / f"dict.{language}.txt").write_text(
            "".join(f"{word} 1\n" for word in (words if filler else pieces))
        )
    (folder / "spm.model").write_bytes(proto.getvalue())
    return task.source_dictionary, processor.encode(TEXT, out_type=str)


@pytest.mark.parametrize("algorithm", ["bpe", "unigram"])
def test_sentencepiece(tmp_path, algorithm):
    dictionary, pieces = with_sentencepiece(tmp_path / "source", algorithm)
    assert_both_encode(convert(tmp_path / "source", tmp_path / "hf", "hf"), ids_in(dictionary, pieces))


MULTILINGUAL = dict(task="translation_multi_simple_epoch", encoder_langtok="src")


@pytest.mark.parametrize("languages", [["eng_Latn", "deu_Latn", "fra_Latn"], ["en", "de", "fr"]], ids=str)
def test_tags_that_the_task_adds(tmp_path, languages):
    tags = [f"__{language}__" for language in languages]
    dictionary, pieces = with_sentencepiece(tmp_path / "source", "bpe", tags, langs=languages, **MULTILINGUAL)
    folder = convert(tmp_path / "source", tmp_path / "hf", "hf")
    expected = ids_in(dictionary, [tags[1], *pieces])
    source = languages[1] if "_" in languages[1] else tags[1]
    flags = "--source-lang", languages[1], "--target-lang", languages[2]
    _, found = assert_both_encode(folder, expected, *flags, src_lang=source)
    settings = dict(max_new_tokens=6, num_beams=2, forced_bos_token_id=dictionary.index(tags[2]))
    assert found["tokens"] == expected_tokens(load(folder), expected, **settings)


def test_the_languages_of_m2m100(tmp_path):
    languages = FAIRSEQ_LANGUAGE_CODES["m2m100"]
    tags, filler = [f"__{language}__" for language in languages], [f"madeupword000{i}" for i in range(3)]
    dictionary, pieces = with_sentencepiece(
        tmp_path / "source", "bpe", tags, filler, langs=languages, **MULTILINGUAL
    )
    folder = convert(tmp_path / "source", tmp_path / "hf", "hf")
    tokenizer, _ = assert_both_encode(
        folder, ids_in(dictionary, ["__de__", *pieces]), "--source-lang", "de", src_lang="de"
    )
    assert tokenizer.get_lang_id("zu") == dictionary.index("__zu__")
    assert read_json(folder / "tokenizer_config.json")["tokenizer_class"] == "M2M100Tokenizer"


def test_a_tree_that_the_real_omegaconf_pickled(tmp_path):
    folder = shutil.copytree(FIXTURES / "fairseq/pre_norm", tmp_path / "source")
    checkpoint = fairseq_forms.load(folder / "model.pt")
    tree = fairseq_forms.nested(checkpoint["args"])
    tree["task"]["max_source_positions"], tree["model"]["max_source_positions"] = (
        64,
        "${task.max_source_positions}",
    )
    torch.save(
        {"args": None, "cfg": OmegaConf.create(tree), "model": checkpoint["model"]}, folder / "model.pt"
    )
    assert shardsmith("verify", FIXTURES / "fairseq/pre_norm", folder)["config"]["differences"] == []
