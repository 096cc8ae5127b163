"""ct2-transformers-converter, which then reports its peak memory as peak.cjs does."""

import os
import re
from pathlib import Path

from ctranslate2.converters.transformers import main

main()
os.write(3, re.search(rb"VmHWM:\s*(\d+)", Path("/proc/self/status").read_bytes())[1])
