"""Built tokenizers against sentencepiece and tiktoken, in transformers 4 and 5 and in our own runtime."""

# ruff: noqa: RUF001

import argparse
import base64
import collections
import functools
import io
import itertools
import json
import random
import shutil
import subprocess
from pathlib import Path

import pytest
import regex
import sentencepiece
import tiktoken
import torch
import transformers
from huggingface_hub import hf_hub_download
from tiktoken.load import data_gym_to_mergeable_bpe_ranks
from tiktoken_ext import openai_public

from support import INTEROP, tokenizers_judge
from support.cli import convert, shardsmith
from support.server import serve

SAMPLES = [
    "The quick brown fox doesn't jump; I'LL say they've paid 1234567.89 dollars.",
    "def shard(rows, tp=2):\n\tif rows % tp:\n        raise ValueError(f'{rows!r}')\r\n    return a/b\n\n",
    "Привет, мир! Γειά σου κόσμε. Größe, naïve café, Tiếng Việt.",
    "模型的权重被切分。日本語のテキストとカタカナ、한국어 문장입니다",
    "مَرْحَبًا بِالعَالَم مُحَمَّد, שָׁלוֹם, नमस्ते दुनिया, สวัสดีที่นี่",
    "🙂 👩‍👩‍👧‍👦 🇫🇷 👍🏽 ❤️ 𝒳 🦩🦩",
    "ＦＵＬＬ ｗｉｄｔｈ ﬁn ① ½ ｶﾞｷﾞ ™ a\u00a0b\u3000c\u200bd",
    "e\u0301 e\u0323\u0302 \u1112\u1161\u11ab か\u3099 \u0645\u0651\u064e",
    "a<sep>b <sep> <sep><sep>c<｜end｜> ▁x",
]
SPACES = [
    "",
    " ",
    "   ",
    "\n",
    " a",
    "   two  and     five ",
    "end \n ",
    "\n\n\nx\t\ty",
    "a" + " " * 37 + "b",
]
CORPUS = [*SAMPLES[:5] * 20, *Path(argparse.__file__).read_text().splitlines()[:900]]


def mixtures(count):
    """Cuts of the samples, joined in a seeded order."""
    rng = random.Random(0)
    words = [word for text in SAMPLES + SPACES for word in regex.findall(r"\s+|\X{1,4}", text)]
    return ["".join(rng.choices(words, k=rng.randint(1, 10))) for _ in range(count)]


TEXTS = SAMPLES + SPACES + mixtures(200)

# As its owner gives it to tiktoken.
LLAMA3 = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"  # noqa: E501


@pytest.fixture(scope="module")
def assert_ids():
    """Converts a checkpoint, and compares the ids of three libraries with the reference."""
    with serve("transformers4", "support.tokenizers_judge") as ask:

        def check(checkpoint, encode, decode=None, texts=TEXTS, options=(), **facts):
            output = convert(checkpoint, checkpoint.with_name("output"), "hf", *options)
            driver = ["node", INTEROP / "support" / "tokenizers_driver.mjs", output]
            ours = subprocess.run(
                driver, input=json.dumps(texts), stdout=subprocess.PIPE, text=True, check=True
            )
            judges = {"4.": ask([str(output), texts]), "5.": tokenizers_judge.judge(output, texts)}
            for major, verdict in judges.items():
                assert verdict["version"].startswith(major) and "problem" not in verdict, verdict["problem"]
                assert {key: verdict[key] for key in facts} == facts, major
                assert verdict["inputs"] == ["attention_mask", "input_ids"]
            expected = [encode(text) for text in texts]
            for name, verdict in {**judges, "ours": json.loads(ours.stdout)}.items():
                rows = zip(texts, verdict["ids"], expected, strict=True)
                assert [row for row in rows if row[1] != row[2]] == [], name
                if decode:
                    assert verdict["texts"] == [decode(ids) for ids in expected], name
            config = json.loads((output / "config.json").read_text())
            keys = dict(size="vocab_size", bos="bos_token_id", eos="eos_token_id")
            assert {key: config[keys[key]] for key in facts} == facts
            return output

        yield check


def run_of(folder, rows, family="llama", **args):
    """A Megatron checkpoint that has no `hf/` and, as after a run with a real tokenizer, no `vocab_size`."""
    sizes = dict(hidden_size=8, intermediate_size=8, num_hidden_layers=1, num_attention_heads=1)
    config = transformers.AutoConfig.for_model(family, vocab_size=rows, num_key_value_heads=1, **sizes)
    transformers.AutoModelForCausalLM.from_config(config).save_pretrained(folder / "source")
    root = convert(folder / "source", folder / "run", "megatron")
    shutil.rmtree(root / "hf")
    common = root / "release" / "common.pt"
    state = torch.load(common, weights_only=False)
    vars(state["args"]).update({"vocab_size": None, **args})
    torch.save(state, common)
    return root


def train_sentencepiece(path, **options):
    model = io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(CORPUS),
        model_writer=model,
        vocab_size=800,
        num_threads=1,
        minloglevel=2,
        **options,
    )
    path.write_bytes(model.getvalue())
    return sentencepiece.SentencePieceProcessor(model_proto=model.getvalue())


VERBATIM = dict(normalization_rule_name="identity", remove_extra_whitespaces=False, byte_fallback=True)
SYMBOLS = dict(user_defined_symbols=["<sep>", "<｜end｜>", "\n"], control_symbols=["<ctl>"])
TRAININGS = {
    "defaults": {},
    "verbatim": dict(**VERBATIM, split_digits=True),
    "symbols": dict(**VERBATIM, **SYMBOLS),
    "no prefix": dict(add_dummy_prefix=False, byte_fallback=True, normalization_rule_name="nfkc_cf"),
    "symbols under a map": dict(user_defined_symbols=["<sep>", "<｜end｜>", "\n"], byte_fallback=True),
    "suffix": dict(**VERBATIM, treat_whitespace_as_suffix=True),
}
# With these Unigram has equally good ways to cut a run of spaces, and rounding chooses among them.
RUNS = {
    "runs": dict(**VERBATIM, allow_whitespace_only_pieces=True),
    "runs as symbols": dict(**VERBATIM, user_defined_symbols=["\n", "\n\n", "▁▁", "▁▁▁", "▁▁▁▁"]),
}
CASES = [
    *itertools.product(["bpe", "unigram"], TRAININGS),
    *itertools.product(["bpe"], RUNS),
    ("char", "verbatim"),
]


@pytest.mark.parametrize(("algorithm", "training"), CASES)
def test_sentencepiece(assert_ids, tmp_path, algorithm, training):
    run = run_of(
        tmp_path, 800, tokenizer_type="GPTSentencePieceTokenizer", tokenizer_model="/data/run7.model"
    )
    real = train_sentencepiece(run / "run7.model", model_type=algorithm, **(TRAININGS | RUNS)[training])
    decode = real.decode if training in ("verbatim", "symbols") else None
    output = assert_ids(run, real.encode, decode, size=len(real), bos=1, eos=2)
    assert (output / "run7.model").read_bytes() == (run / "run7.model").read_bytes()


@pytest.mark.parametrize("family", ["qwen2", "qwen3", "mistral"])
def test_no_model_type_brings_its_own_rules(assert_ids, tmp_path, family):
    run = run_of(tmp_path, 800, family, tokenizer_type="Llama2Tokenizer")
    real = train_sentencepiece(tmp_path / "any-name", model_type="bpe", **VERBATIM)
    options = "--assets", tmp_path / "any-name", "--family", family
    assert_ids(run, functools.partial(real.encode, add_bos=True), options=options, size=800, bos=1, eos=2)


def test_a_config_without_a_class_is_kept(assert_ids, tmp_path):
    run = run_of(tmp_path, 800, "qwen3")
    real = train_sentencepiece(run / "tokenizer.model", model_type="bpe", **VERBATIM)
    settings = '{"model_input_names": ["input_ids", "attention_mask"], "chat_template": "{{ messages }}"}'
    (run / "tokenizer_config.json").write_text(settings)
    output = assert_ids(run, real.encode, size=800, bos=1, eos=2)
    assert (output / "tokenizer_config.json").read_text() == settings


def test_the_real_t5(assert_ids, tmp_path):
    model = hf_hub_download("google-t5/t5-small", "spiece.model")
    real = sentencepiece.SentencePieceProcessor(model_file=model)
    run = run_of(tmp_path, 32100)
    assert_ids(run, real.encode, options=("--assets", model), size=32000, bos=None, eos=1)


def test_the_real_gpt2(assert_ids, tmp_path, monkeypatch):
    monkeypatch.setenv("TIKTOKEN_CACHE_DIR", "")
    names = dict(vocab_file="/data/gpt2-vocab.json", merge_file="/data/gpt2-merges.txt")
    run = run_of(tmp_path, 50257, tokenizer_type="GPT2BPETokenizer", **names)
    vocab, merges = (
        shutil.copy(hf_hub_download("openai-community/gpt2", name), run / f"gpt2-{name}")
        for name in ("vocab.json", "merges.txt")
    )
    ranks = data_gym_to_mergeable_bpe_ranks(str(merges), str(vocab))
    real = encoding(openai_public.r50k_pat_str, ranks, {"<|endoftext|>": 50256})
    encode = functools.partial(real.encode, allowed_special="all")
    facts = dict(texts=[*TEXTS, "a<|endoftext|> b"], size=50257, bos=50256, eos=50256)
    output = assert_ids(run, encode, **facts)

    # The same vocabulary as ranks alone, from which the merges must be found again.
    shutil.rmtree(output)
    write_ranks(tmp_path / "r50k.tiktoken", ranks)
    assert_ids(run, encode, options=("--assets", tmp_path / "r50k.tiktoken"), **facts)


def encoding(pattern, ranks, special):
    return tiktoken.Encoding("test", pat_str=pattern, mergeable_ranks=ranks, special_tokens=special)


def write_ranks(path, ranks):
    path.write_text("".join(f"{base64.b64encode(token).decode()} {rank}\n" for token, rank in ranks.items()))


@functools.cache
def trained_ranks():
    """Trained on whole lines, so that only the right pattern keeps a token from crossing a word's end."""
    ranks = {bytes([byte]): byte for byte in range(256)}
    lines = [[bytes([byte]) for byte in text.encode()] for text in SAMPLES + SPACES + mixtures(40)]
    while len(ranks) < 599:
        counts = collections.Counter(pair for line in lines for pair in itertools.pairwise(line))
        left, right = max(counts, key=counts.get)
        ranks.setdefault(left + right, len(ranks))
        for line in lines:
            for i in range(len(line) - 1):
                if line[i : i + 2] == [left, right]:
                    line[i : i + 2] = [left + right]
    return {**ranks, b" dollars": 599}  # Llama 3 has such tokens, which no merge makes.


def test_a_tiktoken_file_is_llama_3s(assert_ids, tmp_path):
    run = run_of(tmp_path, 856, tokenizer_type="HuggingFaceTokenizer")
    write_ranks(run / "release" / "tokenizer.model", trained_ranks())
    special = {
        "<|begin_of_text|>": 600,
        "<|end_of_text|>": 601,
        "<|start_header_id|>": 606,
        "<|eot_id|>": 609,
    }
    real = encoding(LLAMA3, trained_ranks(), special)
    assert_ids(
        run,
        lambda text: [600, *real.encode(text, allowed_special="all")],
        lambda ids: real.decode([i for i in ids if i < 600]),
        [*TEXTS, "<|start_header_id|>user <|eot_id|>\n"],
        size=856,
        bos=600,
        eos=601,
    )
    generated = shardsmith("generate", run, "--prompt", "the fox", "--max-new-tokens", 2)
    assert generated["promptTokens"] == [600, *real.encode("the fox")]
    shardsmith("verify", run, tmp_path / "output", "--prompt", "the fox")
    (tmp_path / "corpus.txt").write_text("\n".join(SAMPLES))
    convert(run, tmp_path / "fp8", "hf", "--quantize", "fp8", "--calibrate", tmp_path / "corpus.txt")


@pytest.mark.parametrize("name", ["cl100k", "o200k"])
def test_the_patterns_of_tiktoken(assert_ids, tmp_path, monkeypatch, name):
    monkeypatch.setattr(openai_public, "load_tiktoken_bpe", lambda *_, **__: trained_ranks())
    published = getattr(openai_public, f"{name}_base")()
    start = dict(cl100k=100256, o200k=199998)[name]
    special = {token: i - start + 600 for token, i in published["special_tokens"].items()}
    real = encoding(published["pat_str"], trained_ranks(), special)
    run = run_of(tmp_path, 640)
    write_ranks(run / "ranks.tiktoken", trained_ranks())
    encode = functools.partial(real.encode, allowed_special="all")
    options = "--set", f"tiktoken_pattern={name}"
    assert_ids(run, encode, texts=[*TEXTS, *special], options=options, eos=special["<|endoftext|>"])


@pytest.mark.parametrize("pattern", ["v1", "v2"])
def test_megatrons_tiktokenizer(assert_ids, tmp_path, pattern):
    args = dict(tiktoken_pattern=pattern, tiktoken_num_special_tokens=20, vocab_size=600)
    run = run_of(tmp_path, 600, tokenizer_type="TikTokenizer", **args)
    entries = [
        dict(rank=rank, token_bytes=base64.b64encode(token).decode(), token_str=None)
        for token, rank in trained_ranks().items()
    ]
    saved = run / "release" / "tokenizer" / "tokenizer.json"  # Where Megatron-Bridge copies it.
    saved.parent.mkdir()
    saved.write_text(json.dumps(entries))
    texts = [*TEXTS, "<s>a</s> <mask><SPECIAL_19>"]
    with serve("megatron", "support.tokenizers_megatron") as ask:
        expected = dict(zip(texts, ask([str(saved), pattern, 20, 600, texts]), strict=True))
    assert_ids(run, expected.get, texts=texts, size=600, bos=1, eos=2)
