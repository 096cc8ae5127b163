"""AutoTokenizer as a judge. Run as a module, it serves `judge` with whichever release is on the path."""

import json
import sys
import traceback

import transformers


def judge(folder, texts):
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    ids = [tokenizer.encode(text) for text in texts]
    return dict(
        version=transformers.__version__,
        ids=ids,
        texts=[tokenizer.decode(row, skip_special_tokens=True) for row in ids],
        size=len(tokenizer),
        bos=tokenizer.bos_token_id,
        eos=tokenizer.eos_token_id,
        inputs=sorted(tokenizer("a")),
    )


def main():
    for line in sys.stdin:
        try:
            verdict = judge(*json.loads(line))
        except Exception:
            verdict = dict(version=transformers.__version__, problem=traceback.format_exc())
        print(json.dumps(verdict), flush=True)


if __name__ == "__main__":
    main()
