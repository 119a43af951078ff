import gc
import math
import os
import zlib
from collections import defaultdict

import numpy as np
import pytest
import torch
from hypothesis import settings

# The libraries hold a million objects, which the collector would otherwise keep scanning.
gc.set_threshold(100_000, 20, 100)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads this as it defines each kernel


WITHOUT_KERNELS = {f"test_{name}" for name in ("losses", "tables", "triton", "wheel")}


def pytest_addoption(parser):
    parser.addoption("--sample-grids", action="store_true", help="run a fixed third of each grid")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--sample-grids"):
        sample_grids(items)
    # A second worker starts halfway. Starting it on these keeps both from compiling one kernel.
    apart = [item for item in items if item.path.stem in WITHOUT_KERNELS]
    rest, half = [item for item in items if item.path.stem not in WITHOUT_KERNELS], len(items) // 2
    items[:] = [*rest[:half], *apart, *rest[half:]]


def sample_grids(items):
    grids = defaultdict(list)
    for item in items:
        if item.get_closest_marker("grid"):
            grids[item.function].append(item)
    for cases in grids.values():
        cases.sort(key=lambda item: zlib.crc32(item.name.encode()))  # unrelated to any one axis
        for item in cases[math.ceil(len(cases) / 3) :]:
            item.add_marker(pytest.mark.skip("`make test-all` runs the whole grid"))


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


@pytest.fixture
def rng():
    return np.random.default_rng(0)
