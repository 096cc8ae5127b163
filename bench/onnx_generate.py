"""Greedy generation in onnxruntime, with its default settings, from several exports of one model in turn.

Usage: onnx_generate.py ROUNDS NEW_TOKENS PROMPT_LENGTHS FOLDER..., with commas between the lengths.
For each length it prints each folder's best rates, in tokens a second, as JSON.
"""

import json
import sys
import time

import numpy as np
import onnxruntime

PAST = "past_key_values."


def empty_cache(session):
    inputs = [value for value in session.get_inputs() if value.name.startswith(PAST)]
    return {value.name: np.zeros((1, value.shape[1], 0, value.shape[3]), np.float32) for value in inputs}


def step(session, ids, seen, cache):
    """Return the next token and the new cache."""
    feed = dict(
        input_ids=np.array([ids[seen:]], np.int64),
        attention_mask=np.ones((1, len(ids)), np.int64),
        position_ids=np.arange(seen, len(ids), dtype=np.int64)[None],
    )
    logits, *present = session.run(
        ["logits", *(name.replace(PAST, "present.") for name in cache)], feed | cache
    )
    return int(logits[0, -1].argmax()), dict(zip(cache, present, strict=True))


def generate(session, prompt, count):
    time.sleep(1)  # The threads of the session that ran before spin for a while, and would slow the prefill.
    ids, seen, cache, times = list(prompt), 0, empty_cache(session), [time.perf_counter()]
    for _ in range(1 + count):
        token, cache = step(session, ids, seen, cache)
        seen = len(ids)
        ids.append(token)
        times.append(time.perf_counter())
    return ids, np.diff(times)


def best_rates(sessions, prompt, count, rounds):
    """Each step counts with its best round, since on a shared host hardly a whole round goes undisturbed."""
    runs = [[generate(session, prompt, count) for session in sessions] for _ in range(rounds)]
    if len({tuple(ids) for turn in runs for ids, _ in turn}) > 1:
        sys.exit("The graphs generate different tokens, so their rates cannot be compared.")
    best = np.min([[seconds for _, seconds in turn] for turn in runs], axis=0)
    return [dict(prefill=len(prompt) / steps[0], decode=count / steps[1:].sum()) for steps in best]


def main(rounds, count, lengths, *folders):
    providers = ["CPUExecutionProvider"]
    sessions = [
        onnxruntime.InferenceSession(f"{folder}/model.onnx", providers=providers) for folder in folders
    ]
    prompts = [np.random.default_rng(0).integers(10_000, size=int(n)).tolist() for n in lengths.split(",")]
    rates = [best_rates(sessions, prompt, int(count), int(rounds)) for prompt in prompts]
    print(json.dumps(dict(version=onnxruntime.__version__, rates=rates)))


if __name__ == "__main__":
    main(*sys.argv[1:])
