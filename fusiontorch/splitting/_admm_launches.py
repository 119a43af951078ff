"""ADMM's iterations on a GPU: a fixed list of launches and matrix products, on fixed buffers."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from triton import cdiv, next_power_of_2

from fusiontorch import losses
from fusiontorch._kernels import launching
from fusiontorch._kernels import rows_triton as kernels
from fusiontorch._kernels.sweep_triton import BLOCK
from fusiontorch._support.devices import uploaded
from fusiontorch.penalties._surrogates import Tangent
from fusiontorch.splitting._admm_plan import Plan, Variables
from fusiontorch.splitting._admm_steps import Outcome, Readings, leftover_of, on_predictor
from fusiontorch.splitting._base import largest
from fusiontorch.splitting._row_solvers import JACOBI_SWEEPS, DenseInverse, Jacobi, SparseFactor

_KINDS = {
    losses.Tukey: kernels.TUKEY,
    losses.Poisson: kernels.POISSON,
    losses.Gamma: kernels.GAMMA,
    losses.Logistic: kernels.LOGISTIC,
}

_Step = Callable[[], Any]


class Launches:
    """Does what `torch_steps` does. Each of its `steps` is one operation on the device."""

    def __init__(self, plan: Plan, variables: Variables) -> None:
        assert plan.sweep.on_device is not None
        self.plan, self.variables, self.sweep = plan, variables, plan.sweep.on_device
        problem, v, self.zeros = plan.problem, variables, plan.design.z.new_zeros
        self.size, self.fresh = v.theta.numel(), torch.zeros_like(v.scatter)
        # The drives on Θ, on η if there is a B, and on B if it is split off.
        others = bool(problem.p) * problem.n + ("sparsity" in plan.splits) * problem.p
        self.drives = self.zeros(self.size // problem.q + others, problem.q)
        self.steps: list[_Step] = [partial(self.sweep, v.theta, v.edge_dual, self.fresh)]
        self.steps += [*self._rows(), *self._sparsity(), *self._row_solver(), *self._low_rank()]

    @staticmethod
    def suit(plan: Plan) -> bool:
        """Whether the kernels know the problem's terms."""
        problem, sparsity = plan.problem, plan.penalties.get("sparsity")
        known = type(problem.loss) in _KINDS or problem.loss._clip() is not None
        if sparsity is not None and not isinstance(sparsity, Tangent):
            known &= sparsity._table() is not None
        elsewhere = problem.graph._is_shared or isinstance(plan.solve.rows, SparseFactor)
        return known and not (elsewhere or plan.solve.wide or problem.shift is not None)

    def __call__(self, count: int) -> Outcome:
        for step in self.steps * count:
            step()
        beta = self.shrunken if "sparsity" in self.plan.splits else self.variables.beta
        return Outcome(beta.clone() if len(beta) else beta, None, self._read)

    def _rows(self) -> Iterator[_Step]:
        plan, problem, v, (kind, loss) = self.plan, self.plan.problem, self.variables, self._loss()
        n, q, grouped = problem.n, problem.q, problem.units is not None
        span, block = _tiling(q)
        programs = cdiv(n, block), cdiv(self.size, BLOCK) * grouped
        self.readings = self.zeros(sum(programs), kernels.READINGS.value)
        self.flat_readings = self.readings.view(-1)
        numbers = uploaded([plan.rhos["fusion"], plan.sweep.weight, *loss], v.theta, torch.float64)
        # A kernel never touches what its problem lacks, so any tensor can stand in for that.
        self.forces = self.zeros(n, q) if problem.p else numbers
        pulls = self.zeros(2 * self.size) if grouped else numbers
        sums = self.fresh, v.scatter, self.drives, pulls
        unknowns = v.beta if problem.p else numbers, v.duals.get("loss", numbers), self.forces
        given = problem.y, problem.varying, problem.common, plan.curvature, problem.offset
        data = [t.contiguous() if t is not None and t.numel() else numbers for t in given]
        data.append(numbers if problem.units is None else problem.units.contiguous())
        offsets = 0 if problem.offset is None else problem.offset.shape[1]
        sizes = n, self.size, problem.d, problem.p, q, offsets, grouped, kind.value, span, block
        tensors = v.theta, *sums, self.readings, numbers, *unknowns, *data
        yield _launch(kernels.rows, programs[0], *tensors, *sizes)
        if grouped:
            own = self.readings[programs[0] :]
            yield _launch(kernels.units, programs[1], *sums, own, numbers, self.size, BLOCK)

    def _loss(self) -> tuple[Any, tuple[float, ...]]:
        """Its kind, and its numbers from the step on."""
        loss, step = self.plan.problem.loss, 1 / self.plan.rhos.get("loss", 1.0)
        if (clip := loss._clip()) is None:
            c = loss.c.item() if isinstance(loss, losses.Tukey) else 0.0
            return _KINDS[type(loss)], (step, 0.0, 0.0, c)
        kind = kernels.RADIAL_CLIP if clip.radial else kernels.CLIP
        numbers = step, *leftover_of(clip, step)
        return kind if "loss" in self.plan.splits else kernels.SQUARED, numbers

    def _sparsity(self) -> Iterator[_Step]:
        if "sparsity" not in self.plan.splits:
            return
        penalty = self.plan.penalties["sparsity"]
        v = self.variables
        p, q = self.variables.beta.shape
        self.shrunken, self.changes = torch.zeros_like(v.beta), torch.zeros_like(v.beta)
        table, k = penalty._table(), q if penalty.grouping == "group" else 1
        rule = penalty.slopes.expand(p, q // k) if isinstance(penalty, Tangent) else table
        assert rule is not None
        (span, block), count, weight = _tiling(k), p * q // k, self.plan.splits["sparsity"]
        tensors = v.beta, v.duals["sparsity"], weight.contiguous(), rule.double().contiguous()
        results = (self.shrunken, self.changes, self.drives[-p:])
        pieces = 0 if table is None else len(table)
        sizes = count, q // k, k, pieces, span, block
        yield _launch(kernels.split, cdiv(count, block), *tensors, *results, *sizes)

    def _row_solver(self) -> Iterator[_Step]:
        solver = self.plan.solve.rows
        theta = self.variables.theta
        n, d, q = self.variables.theta.shape
        if isinstance(solver, DenseInverse):
            yield from self._subtract(theta.view(-1, q), solver.inverse, self.drives[: n * d])
            return
        assert not isinstance(solver, SparseFactor)
        height, inverses = next_power_of_2(d), solver.inverses.contiguous()
        span, block = next_power_of_2(q), _tiling(height * q)[1]
        outs, graph = [theta], (inverses,) * 4
        if isinstance(solver, Jacobi):
            outs = [*self.zeros(2, self.size).unbind() * JACOBI_SWEEPS][:JACOBI_SWEEPS] + outs
            graph = solver.degree, *solver.neighbours
        for k, out in enumerate(outs):
            tensors = out, inverses, self.drives, outs[k - 1], *graph
            sizes = n, d, q, k > 0, out is theta, height, span, block
            yield _launch(kernels.blocks, cdiv(n, block), *tensors, *sizes)

    def _low_rank(self) -> Iterator[_Step]:
        if (factors := self.plan.solve.low_rank) is not None:
            gathered = self.zeros(len(factors[0]), self.drives.shape[1])
            yield partial(torch.mm, factors[0], self.drives, out=gathered)
            yield from self._subtract(self.variables.coefficients, factors[1], gathered)

    def _subtract(self, target: Tensor, left: Tensor, right: Tensor) -> Iterator[_Step]:
        """The steps of target −= left·right, where the factors are in float64."""
        if target.dtype == torch.float64:
            yield partial(target.addmm_, left, right, alpha=-1)
        else:
            yield partial(torch.mm, left, right, out=(product := self.zeros(target.shape)))
            yield partial(target.sub_, product)

    def _read(self) -> Readings:
        """All of them come to the host in one transfer."""
        plan, problem, extras = self.plan, self.plan.problem, [self.sweep.changes.amax(0, True)]
        if problem.p:
            on_beta = plan.design.x.T @ self.forces
            if "sparsity" in plan.splits:
                on_beta += plan.splits["sparsity"] * self.variables.duals["sparsity"]
            extras.append(largest(on_beta / plan.design.lengths)[None])
        if "sparsity" in plan.splits:
            extras.append(largest(on_predictor(plan, self.changes))[None])
        values = torch.cat([self.flat_readings, *extras]).numpy(force=True)
        table = values[: -len(extras)].reshape(self.readings.shape)
        edge_change, on_rest, sparsity = np.pad(values[-len(extras) :], (0, 2))[:3].tolist()
        on_theta, top, _, loss_change = np.max(table, 0).tolist()
        mean = float(table[:, kernels.TOTAL_FORCE.value].sum()) / problem.y.numel()
        on_theta *= problem.n_units / problem.n
        return Readings(on_theta, on_rest, top, mean, edge_change, loss_change, sparsity)


def _tiling(width: int) -> tuple[int, int]:
    """The span that holds a row of that width, and the rows for one program."""
    span = next_power_of_2(width)
    return span, max(BLOCK // span, 16)


def _launch(kernel: Any, programs: int, *arguments: Any) -> _Step:
    return partial(launching.launch, kernel, (programs,), *arguments)
