"""Run one command, or serve many."""

import contextlib
import json
import sys

from oracle import options, shims


def main(argv):
    opt = options.parse(argv)
    with contextlib.redirect_stdout(sys.stderr):  # Only reports go to stdout.
        shims.install()
        from oracle.launcher import launch  # It imports Megatron, which needs the shims.

    if opt.command == "serve":
        for line in sys.stdin:
            print(json.dumps(launch(options.parse(json.loads(line)))), flush=True)
        return 0
    report = launch(opt)
    print(json.dumps(report))
    print(report.get("error", ""), end="", file=sys.stderr)
    return int("error" in report)


sys.exit(main(sys.argv[1:]))
