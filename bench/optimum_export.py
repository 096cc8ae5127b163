"""The peer: optimum's export of a decoder with its cache.

Usage: optimum_export.py MODEL FOLDER. It writes its peak resident memory, in KiB, to descriptor 3.
"""

import os
import re
import sys
from pathlib import Path


def main(model, folder):
    # optimum needs an older transformers than the main environment has.
    sys.path[:0] = [str(Path(sys.prefix, name)) for name in ("optimum", "transformers4")]
    from optimum.exporters.onnx import main_export

    # Without its check of the result, since our export is timed without `--verify`.
    main_export(model, folder, task="text-generation-with-past", do_validation=False)


if __name__ == "__main__":
    main(*sys.argv[1:])
    os.write(3, re.search(rb"VmHWM:\s*(\d+)", Path("/proc/self/status").read_bytes())[1])
