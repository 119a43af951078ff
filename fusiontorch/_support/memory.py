"""How much memory is free, and refusing edge-sized allocations that cannot succeed."""

import ctypes
import sys
from pathlib import Path

import psutil
import torch

from fusiontorch._support.errors import ProblemTooLargeError

_ALWAYS_FITS = 1 << 24  # bytes; asking the system would cost more than a small solve
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes(device: torch.device) -> int:
    """The memory that a new allocation on `device` can count on."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    free = psutil.virtual_memory().available
    for file in _CONTAINER_LIMITS:
        try:
            free = min(free, int(Path(file).read_text()) - psutil.Process().memory_info().rss)
        except (OSError, ValueError):  # no container, or one without a limit
            continue
    return free


def require_room(n_edges: int, bytes_per_edge: int, device: torch.device) -> None:
    """Raise `ProblemTooLargeError` unless that much memory is free."""
    needed = n_edges * bytes_per_edge
    if needed > _ALWAYS_FITS and needed > (free := available_bytes(device)):
        raise ProblemTooLargeError(
            f"The graph's {n_edges:,} edges need {needed / 2**30:,.1f} GiB of memory and "
            f"{free / 2**30:,.1f} GiB is free. Use a sparse graph such as graphs.knn(points, k). "
            "For one response with subgroup intercepts on the CPU, Solver() with no scheme takes "
            "splitting.Sorted(), which needs no edges."
        )


def release_free_pages() -> None:
    """Hand the holes in the heap back to the system. Only glibc keeps them until it is asked."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
