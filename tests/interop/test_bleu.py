"""Our BLEU against sacrebleu's default."""

import argparse
import json
import random
import subprocess
from pathlib import Path

import pytest
import sacrebleu

from support import ROOT

ODD = [
    "He paid $1,234.50 - or 3-4 euros, i.e. too much.",
    "&quot;Tom &amp; Jerry&quot; &lt;b&gt; <skipped> a-\nb",
    "Größe: «groß», 模型的权重。 It's (very) [nice]/{fine}\u00a0ok\u3000x\x1cy\ufeffz",
    ".5 5. ,a a, 1,2 1.2.3 ...",
]
CODE = [line.strip() for line in Path(argparse.__file__).read_text().splitlines()[:400]]


def noisy(lines, seed, loss):
    choice = random.Random(seed)
    return [" ".join(word for word in line.split(" ") if choice.random() > loss) for line in lines]


CORPORA = {
    "equal": (ODD, ODD),
    "punctuation": (noisy(ODD, 0, 0.2), ODD),
    "code with empty lines": (noisy(CODE, 1, 0.1), noisy(CODE, 2, 0.1)),
    "too short": (noisy(CODE, 3, 0.7), CODE),
    "too long": (CODE, noisy(CODE, 4, 0.7)),
    "no run of four matches": (["the cat sat on a mat"], ["the cat sits on a rug"]),
    "short sentences": (["yes", "no way", "a b c"], ["yes", "no way", "a b c"]),
    "nothing matches": (["a b c d e"], ["f g h i j"]),
    "nothing written": (["", ""], ["a b c d", "e"]),
    "nothing to write": (["a b c d", "e"], ["", ""]),
}
DRIVER = """
const { corpusBleu } = await import(process.argv[1]);
console.log(JSON.stringify(corpusBleu(...JSON.parse((await process.stdin.toArray()).join("")))));
"""


@pytest.mark.parametrize("name", CORPORA)
def test_the_score_is_sacrebleus(name):
    texts, references = CORPORA[name]
    command = ["node", "--input-type=module", "--eval", DRIVER, ROOT / "dist/verify/bleu.js"]
    found = subprocess.run(
        command, input=json.dumps([texts, references]), capture_output=True, text=True, check=True
    )
    assert json.loads(found.stdout) == pytest.approx(
        sacrebleu.corpus_bleu(texts, [references]).score, abs=1e-9
    )
