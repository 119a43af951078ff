"""How the CPU kernels are compiled, and where they are cached."""

import atexit
import os
import shutil
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import FunctionCache

# No kernel is passed as a pointer, and a wrapper for that would take time to compile.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


class _Cache(FunctionCache):
    """Numba's own fails on an index from another release, if that names a type which is gone."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except (AttributeError, ImportError):
            self.flush()
            return None


def _compiler(**options: Any) -> Callable[[Callable], Any]:
    def compile_lazily(function: Callable) -> Any:
        kernel: Any = numba.njit(**_OPTIONS, **options)(function)
        kernel._cache = _Cache(function)
        return kernel

    return compile_lazily


compiled = _compiler()
# Reordering sums lets the loops use vector instructions.
vectorised = _compiler(fastmath=True)
inlined = _compiler(inline="always")
threaded = _compiler(parallel=True)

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
