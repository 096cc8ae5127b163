"""The judges that need a process of their own. Each starts once, when a test first asks for it."""

import pytest
import torch
import transformers

from support import quant_modelopt
from support.megatron import Megatron
from support.server import serve

torch.set_num_threads(1)  # The models are tiny, and Megatron's ranks want the cores.
transformers.logging.disable_progress_bar()


@pytest.fixture(scope="session")
def megatron():
    with serve("megatron", "oracle", "serve") as ask:
        yield Megatron(ask)


@pytest.fixture(scope="session")
def transformers4():
    with serve("transformers4", "support.hf") as ask:
        yield lambda folder, expected: ask([str(folder), str(expected)])


@pytest.fixture(scope="session")
def modelopt():
    with quant_modelopt.start() as owner:
        yield owner
