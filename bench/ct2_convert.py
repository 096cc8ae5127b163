"""ct2-transformers-converter, which then reports its peak memory as peak.cjs does."""

import os
import resource

from ctranslate2.converters.transformers import main

main()
os.write(3, str(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss).encode())
