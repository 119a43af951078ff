"""Schuberg's merging step, which frees a concave fit from local minima with tiny groups."""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from fusiontorch._solve.problem import Problem
from fusiontorch.splitting._base import Progress, Scheme, State
from fusiontorch.splitting._groups import conclude


class Merging(Scheme):
    """Once `inner` has converged, moves the smallest groups onto their nearest and solves again.

    A group is small if it has less than `share` of the mean size. The new solution is kept only
    if its objective is lower (Schuberg, 2019, section 2.3).
    """

    def __init__(self, inner: Scheme, share: float) -> None:
        super().__init__()
        self.inner, self.share = inner, share

    def objection(self, problem: Problem) -> str | None:
        return self.inner.objection(problem)

    def start(self, problem: Problem, state: State) -> State:
        return self.inner.start(problem, state)

    def forward(self, problem: Problem, state: State) -> State:
        return self.inner(problem, state)

    def run(self, problem: Problem, state: State, max_iter: int, tol: float) -> Progress:
        first = self.inner.run(problem, state, max_iter, tol)
        if not first.residual <= tol:
            return first
        theta, labels, objective = conclude(self.inner, problem, first.state, tol)
        sources = _merged(problem, theta, labels.numpy(force=True), self.share)
        if sources is None:
            return first
        moved = first.state.replace(theta=theta[sources], memory=None)
        second = Progress(self.inner.start(problem, moved), first.n_iter, torch.inf)
        while second.residual > tol and second.n_iter < max_iter and not second.stalled:
            more = self.inner.run(problem, second.state, max_iter - second.n_iter, tol)
            second = more._replace(n_iter=second.n_iter + more.n_iter)
        better = conclude(self.inner, problem, second.state, tol)[2] < objective
        return second if second.residual <= tol and better else first

    def extra_repr(self) -> str:
        return f"share={self.share:g}"

    def _conclude(self, problem: Problem, state: State) -> tuple[Tensor, float] | None:
        return self.inner._conclude(problem, state)


def _merged(problem: Problem, theta: Tensor, labels: np.ndarray, share: float) -> Tensor | None:
    """For each row, the row whose Θ it takes; None if no group is small."""
    _, firsts, counts = np.unique(labels, return_index=True, return_counts=True)
    centres, sizes = theta.flatten(1).numpy(force=True)[firsts], counts.astype(float)
    if sizes.min() >= share * sizes.mean():
        return None
    neighbours = _neighbours(problem, labels, len(sizes))
    into, left = np.arange(len(sizes)), len(sizes)
    while left > 1 and sizes.min() < share * len(labels) / left:
        small = sizes.argmin()
        sizes[small], size = np.inf, sizes[small]  # it is no longer a candidate
        options = np.unique(into if neighbours is None else into[neighbours[small]])
        options = options[options != small]
        if len(options):
            nearest = options[np.square(centres[options] - centres[small]).sum(1).argmin()]
            into[into == small], sizes[nearest], left = nearest, sizes[nearest] + size, left - 1
            if neighbours is not None:
                neighbours[nearest] = np.r_[neighbours[nearest], options]
    return None if left == len(sizes) else torch.from_numpy(firsts[into[labels]]).to(theta.device)


def _neighbours(problem: Problem, labels: np.ndarray, count: int) -> list[np.ndarray] | None:
    """The groups to which each has an edge, since rows fuse only along edges; None for all."""
    edges = problem.graph._listed()[0]
    if edges is None:
        return None
    heads, tails = labels[edges.numpy(force=True)].T
    apart = heads != tails
    joined = sparse.csr_array((apart[apart], (heads[apart], tails[apart])), (count, count))
    joined = joined + joined.T
    return np.split(joined.indices, joined.indptr[1:-1])
