"""How the CPU kernels are compiled, and where they are cached."""

import atexit
import os
import shutil
import tempfile
import warnings
from typing import Any

import numba

# No kernel is passed as a pointer, and a wrapper for that would take time to compile.
_OPTIONS: dict[str, Any] = {
    "cache": True,
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}

compiled = numba.njit(**_OPTIONS)
# Reordering sums lets the loops use vector instructions.
vectorised = numba.njit(fastmath=True, **_OPTIONS)
inlined = numba.njit(inline="always", **_OPTIONS)
threaded = numba.njit(parallel=True, **_OPTIONS)

try:
    compiled(lambda: None)
except RuntimeError:  # neither the package's folder nor the home is writable
    # Numba's cache is pickled, so it must not go in a shared folder that others could have made.
    numba.config.CACHE_DIR = os.environ["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(prefix="fusiontorch")
    atexit.register(shutil.rmtree, numba.config.CACHE_DIR, ignore_errors=True)
    warnings.warn(
        "There is no writable folder for the compiled kernels, so every run compiles them again. "
        "Set NUMBA_CACHE_DIR to one.",
        stacklevel=2,
    )
