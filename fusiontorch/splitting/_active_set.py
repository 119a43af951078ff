"""Variable selection around a scheme that has no sparsity term."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from fusiontorch._kernels.columns import descend_columns
from fusiontorch._kernels.pieces import LINEAR, QUADRATIC, START
from fusiontorch._operator import replaced, shares
from fusiontorch._problem import Problem
from fusiontorch.penalties._shape import shape_of
from fusiontorch.splitting._base import State, worst
from fusiontorch.splitting._nested import Nested, NestedMemory

_MAX_PASSES = 20


@dataclass
class _Notes:
    problem: Problem
    columns: np.ndarray  # (p, n)
    curvatures: np.ndarray  # (p,)
    stand_in: Problem | None = None
    free: np.ndarray | None = None


class ActiveSet(Nested):
    """Alternates coordinate descent on B with the inner scheme on Θ.

    Coefficients that are large enough for the penalty to be flat go to the inner scheme too, so
    once the support has settled one round is enough. The columns should be centred.
    """

    def objection(self, problem: Problem) -> str | None:
        clip = problem.loss._clip()
        if problem.q > 1 or clip is None or clip.stiffness == math.inf:
            return "it needs one response, and the squared or Huber loss"
        if problem.sparsity is None or shape_of(problem.sparsity).table is None:
            return "it needs a piecewise-quadratic sparsity penalty"
        if problem.y.device.type != "cpu" or problem.y.dtype != torch.float64:
            return "it runs in float64 on the CPU only"
        return self.inner.objection(replaced(problem, sparsity=None))

    def forward(self, problem: Problem, state: State) -> State:
        memory: NestedMemory = state.memory
        notes: _Notes = memory.notes
        table, clip = shape_of(problem.sparsity).table, problem.loss._clip()  # type: ignore[arg-type]
        assert table is not None
        assert clip is not None
        beta = state.beta.numpy().ravel().copy()
        flat = not table[-1, LINEAR] and not table[-1, QUADRATIC]
        free = np.abs(beta) > (table[-1, START] if flat else math.inf)
        stand_in = self._stand_in(problem, notes, beta, free)
        after, residual = self._solve(stand_in, state.replace(beta=state.beta[free]), memory)
        beta[free] = after.beta.numpy().ravel()

        left = problem.y - problem.predictor(after.theta, torch.from_numpy(beta)[:, None])
        unit = state.scale.force * math.sqrt(problem.n / clip.stiffness)  # a typical force a row
        moved = descend_columns(
            beta,
            notes.columns,
            left.numpy().ravel(),
            problem.sample_weight.numpy(),
            (clip.stiffness, max(clip.low, -1e300), min(clip.high, 1e300)),
            clip.stiffness * notes.curvatures,
            table,
            _MAX_PASSES,
            0.01 * memory.residual * unit,
        )
        memory.residual = worst(residual, moved / unit)
        return after.replace(beta=torch.from_numpy(beta)[:, None])

    def _notes(self, problem: Problem, state: State) -> _Notes:
        old = state.memory.notes if isinstance(state.memory, NestedMemory) else None
        if old is not None and shares(problem, old.problem, "y", "common", "sample_weight"):
            return old
        columns = np.ascontiguousarray(problem.common.numpy().T)
        return _Notes(problem, columns, np.square(columns) @ problem.sample_weight.numpy())

    def _stand_in(
        self, problem: Problem, notes: _Notes, beta: np.ndarray, free: np.ndarray
    ) -> Problem:
        """The free columns as they were, if they still are, so that their factorisation is kept."""
        if notes.stand_in is None or not np.array_equal(free, notes.free):  # type: ignore[arg-type]
            notes.stand_in = replaced(problem, common=problem.common[:, free], sparsity=None)
            notes.free = free
        held = np.flatnonzero(np.where(free, 0, beta))
        offset = torch.from_numpy(beta[held] @ notes.columns[held])[:, None]
        if problem.offset is not None:
            offset = offset + problem.offset
        return replaced(notes.stand_in, fusion=problem.fusion, offset=offset)
