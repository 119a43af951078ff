"""ADMM iterations on a GPU, with Triton and with the torch reference, beside the CPU's kernels.

python benchmarks/gpu.py
"""

import sys
from unittest import mock

import torch
from common import median_seconds, print_machine, print_table

import fusiontorch as ft

ITERATIONS = 10


def seconds_per_iteration(y: torch.Tensor, graph: ft.graphs.Graph) -> float:
    """Each run ends in a convergence check, which waits for the device."""
    problem, scheme = ft.Problem(y, graph=graph), ft.splitting.ADMM(rho=1.0)
    state = scheme.start(problem, ft.splitting.unfused(problem))
    scheme.run(problem, state, ITERATIONS, 0.0)  # compiles
    (seconds,) = median_seconds(lambda: scheme.run(problem, state, ITERATIONS, 0.0), repeats=5)
    return seconds / ITERATIONS


def measure(n: int, neighbours: int | None, dtype: torch.dtype, device: str) -> list[str]:
    """One row of the table."""
    y = torch.randn(n, 2, dtype=dtype, generator=torch.Generator().manual_seed(0))
    graph = ft.graphs.knn(y, neighbours) if neighbours else ft.graphs.Complete(n)
    times = [seconds_per_iteration(y, graph), seconds_per_iteration(y.to(device), graph)]
    with mock.patch("fusiontorch._kernels.dispatch._triton_kernels", return_value=None):
        times.append(seconds_per_iteration(y.to(device), graph))
    return [f"{graph.n_edges:,}", str(dtype), *(f"{seconds * 1e3:.2f} ms" for seconds in times)]


if __name__ == "__main__":
    if not torch.cuda.is_available():
        sys.exit("This benchmark needs a CUDA device, and torch sees none.")
    print_machine()
    print(torch.cuda.get_device_name(), end="\n\n")
    sizes, dtypes = [(4000, None), (16_000, None), (200_000, 15)], [torch.float32, torch.float64]
    rows = [measure(*size, dtype, "cuda") for size in sizes for dtype in dtypes]
    print_table(["Edges", "Type", "CPU", "GPU, Triton", "GPU, torch"], rows)
