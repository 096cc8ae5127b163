"""Run the built command as a user does."""

import json
import subprocess

from support import ROOT

MAIN = ROOT / "dist" / "cli" / "main.js"


def convert(source, target, to, *options):
    assert MAIN.exists(), f"{MAIN} is missing: run `npm run build`"
    command = [
        str(word) for word in ("node", MAIN, "convert", source, target, "--to", to, *options, "--json")
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, f"{' '.join(command)}\n{done.stdout}{done.stderr}"
    assert json.loads(done.stdout)["ok"] is True, done.stdout
    return target
