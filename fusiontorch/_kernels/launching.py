"""The one place from which Triton kernels are launched."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

OPTIONS = {"enable_fp_fusion": True}  # Triton is changing its default, and warns unless told


def launch(kernel: Any, grid: tuple[int, ...], first: Tensor, *arguments: Any) -> None:
    """On the GPU of the `first` argument, which need not be the current one."""
    with torch.cuda.device(first.device) if first.is_cuda else nullcontext():
        kernel[grid](first, *arguments, **OPTIONS)
