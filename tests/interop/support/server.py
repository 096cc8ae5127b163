"""Talk to a judge in another process, one line of JSON each way, so that it is imported only once."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from support import INTEROP


@contextlib.contextmanager
def serve(packages, module, *arguments):
    """`packages` is a folder of the environment that goes in front of the usual ones."""
    folder = Path(sys.prefix, packages)
    assert folder.is_dir(), f"{folder} is missing: use `npm run test:interop`"
    with (
        tempfile.TemporaryFile("a+") as log,
        subprocess.Popen(
            [sys.executable, "-B", "-m", module, *arguments],
            cwd=INTEROP,
            env={**os.environ, "PYTHONPATH": str(folder)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
        ) as process,
    ):
        yield lambda request: ask(process, log, request)


def ask(process, log, request):
    log.truncate(0)
    print(json.dumps(request), file=process.stdin, flush=True)
    reply = process.stdout.readline()
    log.seek(0)
    sys.stderr.write(log.read())  # pytest shows it if the test fails.
    assert reply, f"{' '.join(process.args)} ended without a reply"
    return json.loads(reply)
