"""One interface to the prox and the sweep, which picks the fastest backend for the tensors."""

import functools
import importlib.util
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from types import ModuleType

import numba
import numpy as np
import torch
from torch import Tensor

from fusiontorch._kernels import reference, sweep_numba
from fusiontorch._kernels.pieces import leftover_segments

_threads = threading.local()  # Numba keeps its thread count per calling thread
_one_at_a_time = threading.Lock()


def backend_for(tensor: Tensor) -> ModuleType:
    """The module whose kernels serve `tensor`."""
    if tensor.dtype not in (torch.float32, torch.float64):
        return reference
    if tensor.device.type == "cuda":
        return _triton_kernels() or reference
    return sweep_numba if tensor.device.type == "cpu" else reference


@functools.cache
def _triton_kernels() -> ModuleType | None:
    if importlib.util.find_spec("triton") is None:
        return None
    from fusiontorch._kernels import sweep_triton

    return sweep_triton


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
        self.backend = backend_for(like) if isinstance(rule, Tensor) else reference
        if isinstance(rule, Tensor) and self.backend is sweep_numba:
            self.cpu_arguments = self._pack(like, rule)
        elif isinstance(rule, Tensor):
            self.rule = rule.to(like)
            if self.backend is not reference:
                self.device_arguments = self._pack_for_device(like, rule)

    def __call__(self, theta: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        """Update dual (k, m) in place from theta (k, n); return the scatter and the change."""
        if self.backend is reference or not dual.shape[1]:
            return reference.sweep(theta, dual, self.edges, self.weights, self._shrink)
        if self.backend is not sweep_numba:
            return self.backend.sweep(theta, dual, self.edges, self.weights, *self.device_arguments)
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

    def _pack_for_device(self, like: Tensor, rule: Tensor) -> tuple[Tensor, int]:
        if rule.ndim == 1:
            return (self.step * rule).to(like).contiguous(), 0
        segments = leftover_segments(to_array(rule.double()), self.step)
        return like.new_tensor(segments), len(segments) // 3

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
