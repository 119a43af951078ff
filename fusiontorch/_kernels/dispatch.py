"""One interface to the prox and the sweep, which picks the fastest backend for the tensors."""

import functools
import importlib.util
import os
import threading
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from types import ModuleType

import numba
import numpy as np
import torch
from torch import Tensor

from fusiontorch._kernels import reference, sweep_numba
from fusiontorch._kernels.pieces import leftover_segments

SWITCH = "FUSIONTORCH_TRITON"

_threads = threading.local()  # Numba keeps its thread count per calling thread
_one_at_a_time = threading.Lock()


def backend_for(tensor: Tensor) -> ModuleType:
    """The module whose kernels serve `tensor`."""
    if tensor.dtype not in (torch.float32, torch.float64):
        return reference
    if tensor.device.type == "cuda":
        # The kernels' atomic sums come in no fixed order, where torch's own can.
        off = os.environ.get(SWITCH) == "0" or torch.are_deterministic_algorithms_enabled()
        return reference if off else _triton_kernels(tensor.device) or reference
    return sweep_numba if tensor.device.type == "cpu" else reference


@functools.cache
def _triton_kernels(device: torch.device) -> ModuleType | None:
    """The kernels, if they give the right answer to a first problem on that GPU."""
    if importlib.util.find_spec("triton") is None:
        return None
    try:
        if (capability := torch.cuda.get_device_capability(device)) < (7, 0):
            raise RuntimeError("it needs sm_70, and this is sm_{}{}".format(*capability))
        from fusiontorch._kernels import sweep_triton

        three, l1 = torch.tensor([[3.0]], device=device), [[0.0, 0.0, 1.0, 0.0]]
        if not abs(sweep_triton.prox(three, three.new_tensor(l1), three[0] / 3) - 2) < 1e-5:
            raise RuntimeError("its first kernel gave a wrong answer")
    except Exception as error:  # a missing compiler or driver shows as many kinds of error
        warnings.warn(
            f"Triton cannot run on {device} ({error}), so torch's slower operations are used. "
            f"Mend that, or set {SWITCH}=0 to turn Triton and this warning off.",
            stacklevel=2,
        )
        return None
    return sweep_triton


def runs_triton(tensor: Tensor) -> bool:
    """Whether Triton's kernels serve it."""
    return backend_for(tensor) not in (reference, sweep_numba)


def prox(x: Tensor, table: Tensor, step: Tensor) -> Tensor:
    """The group prox of each row of x (rows, k), with step (rows,), for a table of pieces."""
    tracked = torch.is_grad_enabled() and any(t.requires_grad for t in (x, table, step))
    backend = reference if tracked else backend_for(x)
    if backend is not sweep_numba:
        return backend.prox(x, table.to(x), step)
    out = torch.empty(x.shape, dtype=x.dtype, device=x.device)
    with thread_pool():
        sweep_numba.prox(to_array(x), to_array(table.double()), to_array(step), out.numpy())
    return out


class Sweep:
    """One pass over a graph's edges: difference, prox, dual update, scatter and residual.

    For each edge e = (i, j), with point = θ_i − θ_j + u_e, the pass sets
    u_e ← point − prox(point). It returns Σ_e w_e·u_e·(1_i − 1_j) and the largest change in any
    entry of u. This is all that the edge-based schemes need, so the edges hold one array.
    This runs in Numba or in torch; `sweep_triton.EdgePass` is its form for a GPU.

    Args:
        like: (k, n), with the dtype and device of the coefficients to come.
        edges: (m, 2), or None for all pairs in row-major order, which needs no index arrays.
        weights: (m,), or None for all pairs.
        step: the step of the prox.
        rule: the penalty, as a table of pieces (pieces, 4); or as the slope (m,) of an L1
            penalty on each edge; or as a function from radii and step to radii.
    """

    def __init__(
        self,
        like: Tensor,
        edges: Tensor | None,
        weights: Tensor | None,
        step: float,
        rule: Tensor | Callable[[Tensor, Tensor], Tensor],
    ) -> None:
        self.edges, self.weights, self.step, self.rule = edges, weights, step, rule
        self.backend: ModuleType = reference
        if isinstance(rule, Tensor) and backend_for(like) is sweep_numba:
            self.backend, self.cpu_arguments = sweep_numba, self._pack(like, rule)
        elif isinstance(rule, Tensor):
            self.rule = rule.to(like)

    def __call__(self, theta: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        """Update dual (k, m) in place from theta (k, n); return the scatter and the change."""
        if self.backend is reference or not dual.shape[1]:
            return reference.sweep(theta, dual, self.edges, self.weights, self._shrink)
        values, chunks = to_array(theta), len(self.cpu_arguments[-1]) - 1
        scatters = np.zeros((chunks, *values.shape), values.dtype)
        worsts = np.empty(chunks, values.dtype)
        with thread_pool():
            sweep_numba.sweep(values, dual.numpy(), *self.cpu_arguments, scatters, worsts)
        return torch.from_numpy(scatters.sum(0)), torch.from_numpy(np.asarray(worsts.max()))

    def _shrink(self, radius: Tensor, block: slice) -> Tensor:
        if not isinstance(self.rule, Tensor):
            return self.rule(radius, radius.new_full((), self.step))
        if self.rule.ndim == 1:
            return (radius - self.step * self.rule[block]).clamp_min(0)
        return reference.prox_radius(self.rule, radius, self.step)

    def _pack(self, like: Tensor, rule: Tensor) -> tuple:
        n, real = like.shape[1], to_array(like).dtype.type
        edges = np.empty((0, 2), np.int64) if self.edges is None else to_array(self.edges)
        n_edges = n * (n - 1) // 2 if self.edges is None else len(edges)
        per_edge = rule.ndim == 1
        table = np.zeros((1, 4)) if per_edge else to_array(rule.double())
        return (
            edges.view(np.uint64),
            np.empty(0, real) if self.weights is None else to_array(self.weights),
            tuple(map(real, leftover_segments(table, self.step))),
            to_array(rule) if per_edge else np.empty(0, real),
            real(self.step),
            sweep_numba.chunk_bounds(n, n_edges, all_pairs=self.edges is None),
        )


def to_array(tensor: Tensor) -> np.ndarray:
    """The tensor as a contiguous array, which shares its memory if it can."""
    return tensor.contiguous().numpy(force=True)


def thread_pool() -> AbstractContextManager:
    """Enter it around a threaded kernel, which then follows ``torch.set_num_threads``."""
    wanted = torch.get_num_threads()
    if getattr(_threads, "wanted", None) != wanted:
        _threads.wanted = wanted
        numba.set_num_threads(min(wanted, numba.config.NUMBA_NUM_THREADS))
        if torch.get_num_threads() != wanted:  # starting Numba's pool resets OpenMP's count
            torch.set_num_threads(wanted)
    # Without OpenMP or TBB, Numba's own pool aborts the process if two threads use it at once.
    return _one_at_a_time if numba.threading_layer() == "workqueue" else nullcontext()
