"""Serves the ids of Megatron's own TikTokenizer."""

import contextlib
import json
import sys

from oracle import shims

with contextlib.redirect_stdout(sys.stderr):
    shims.install()
    from megatron.core.tokenizers.text.libraries.tiktoken_tokenizer import TikTokenTokenizer

for line in sys.stdin:
    path, pattern, special, size, texts = json.loads(line)
    tokenizer = TikTokenTokenizer(path, num_special_tokens=special, pattern=pattern, vocab_size=size)
    print(json.dumps([tokenizer.text_to_ids(text) for text in texts]), flush=True)
