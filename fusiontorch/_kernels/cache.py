"""A place for compiled kernels, where neither the package's folder nor the home is writable."""

import atexit
import os
import shutil
import tempfile
import warnings

import numba

try:
    numba.njit(cache=True)(lambda: None)
except RuntimeError:
    # Numba's cache is pickled, so it must not go in a shared folder that others could have made.
    numba.config.CACHE_DIR = os.environ["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(prefix="fusiontorch")
    atexit.register(shutil.rmtree, numba.config.CACHE_DIR, ignore_errors=True)
    warnings.warn(
        "There is no writable folder for the compiled kernels, so every run compiles them again. "
        "Set NUMBA_CACHE_DIR to one.",
        stacklevel=2,
    )
