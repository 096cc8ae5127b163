"""Run the built command as a user does."""

import json
import subprocess

from support import ROOT

MAIN = ROOT / "dist" / "cli" / "main.js"


def shardsmith(*words, status=0):
    """Return the command's JSON document."""
    assert MAIN.exists(), f"{MAIN} is missing: run `npm run build`"
    command = [str(word) for word in ("node", MAIN, *words, "--json")]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == status, f"{' '.join(command)}\n{done.stdout}{done.stderr}"
    document = json.loads(done.stdout)
    assert document["ok"] is (status == 0), done.stdout
    return document


def convert(source, target, to, *options):
    shardsmith("convert", source, target, "--to", to, *options)
    return target
