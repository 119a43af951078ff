"""The kernels' cache."""

import importlib.util
import sys

import numpy as np

SOURCE = """
from typing import NamedTuple
from fusiontorch._kernels.jit import compiled

class {name}(NamedTuple):
    value: float

@compiled
def twice(given):
    return 2 * given.value
"""


def test_a_cache_that_names_a_type_which_is_gone_is_replaced(tmp_path, monkeypatch):
    for name in ("Old", "Renamed"):
        (file := tmp_path / "upgraded.py").write_text(SOURCE.format(name=name))
        spec = importlib.util.spec_from_file_location("upgraded", file)
        monkeypatch.setitem(
            sys.modules, "upgraded", module := importlib.util.module_from_spec(spec)
        )
        spec.loader.exec_module(module)
        assert module.twice(getattr(module, name)(np.float64(4))) == 8
