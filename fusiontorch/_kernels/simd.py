"""Reductions written so that the compiler turns them into vector instructions."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from fusiontorch._kernels.jit import vectorised


@intrinsic
def larger(typing_context: Any, a: Any, b: Any) -> Any:
    """max(a, b) in the one form that does not stop LLVM from vectorising a running maximum."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real = arguments[0].type
        maxnum = builder.module.declare_intrinsic(
            "llvm.maxnum", [real], ir.FunctionType(real, [real, real])
        )
        return builder.call(maxnum, arguments, fastmath=("fast",))

    return a(a, a), generate


@vectorised
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """a·b. For short vectors this beats a call to BLAS, and starts no threads."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total
