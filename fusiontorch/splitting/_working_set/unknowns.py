"""The contracted problem's unknowns as one vector, and how they enter each row."""

import numpy as np

from fusiontorch._kernels import rows
from fusiontorch._kernels.dispatch import to_array
from fusiontorch._solve.problem import Problem
from fusiontorch.splitting._linear import Design
from fusiontorch.splitting._working_set.partition import Partition

_SMALLEST_MASS = 1e-3  # of the largest column's


class HostDesign:
    """The problem's design in float64, with what z explains of x taken out, as in `Design`.

    A shift is one more varying column, of ones, whose coefficient belongs to the row.
    """

    def __init__(self, problem: Problem, theta: np.ndarray, beta: np.ndarray) -> None:
        self.design, self.units = Design(problem), problem.units
        self.z, self.overlap = to_array(self.design.z), to_array(self.design.overlap)
        self.columns = to_array(self.design.x.T)  # (p, n)
        self.sizes = to_array(self.design.lengths)[:, 0] / problem.n**0.5  # of a typical entry
        self.centre = np.median(theta, axis=0) + self.overlap @ beta  # small values keep digits
        self.has_shift = problem.shift is not None
        self.with_shift = np.column_stack([self.z, np.ones((problem.n, int(self.has_shift)))])
        masses = np.abs(self.z).sum(0) / problem.n_units
        self.masses = np.maximum(masses, _SMALLEST_MASS * masses.max())  # (d,), of a unit

    def serves(self, problem: Problem) -> bool:
        """Whether the problem has the very covariates that this was made from."""
        return self.design.serves(problem) and self.units is problem.units


class Unknowns:
    """The nodes' values, then the shifts, then the active rows of B.

    Attributes:
        theta, shift, beta: where each lies in the vector.
        slots: as in `_kernels.rows`, for Θ and the shifts.
        masses: the sum over the rows of the size with which each unknown enters them.
    """

    def __init__(self, data: HostDesign, partition: Partition, active: np.ndarray) -> None:
        self.data, self.partition, self.active = data, partition, active
        (n, d), q = data.z.shape, data.centre.shape[1]
        self.theta = slice(0, partition.theta.size)
        self.shift = slice(self.theta.stop, self.theta.stop + n * q * data.has_shift)
        self.beta = slice(self.shift.stop, self.shift.stop + len(active) * q)
        self.size, self.q, self.part_of = self.beta.stop, q, partition.part_of
        numbers = np.arange(self.shift.stop, dtype=np.uint32)
        slots = partition.by_unit(numbers[self.theta].reshape(partition.theta.shape))
        slots = slots if data.units is None else slots.take(data.units.numpy(), axis=0)
        slots = np.concatenate([slots, numbers[self.shift].reshape(n, -1)], axis=1)
        self.slots = np.ascontiguousarray(slots).reshape(n, d + data.has_shift, q)
        self.columns = data.columns if len(active) == len(data.columns) else data.columns[active]
        of_nodes = partition.sizes[:, None] * self._for_nodes(data.masses.repeat(q))
        self.masses = np.ones(self.size)
        self.masses[self.theta] = of_nodes.ravel()
        self.masses[self.beta] = n * data.sizes[active].repeat(q)

    def packed(self, beta: np.ndarray, shift: np.ndarray | None) -> np.ndarray:
        """The vector for the partition's values, B and the shifts."""
        theta = self.partition.theta + self._lift(beta)
        return np.concatenate([theta, *[shift] * (shift is not None), beta[self.active]], axis=None)

    def unpacked(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The inverse of `packed`: the nodes' values, B and the shifts."""
        beta = np.zeros((len(self.data.columns), self.q))
        beta[self.active] = vector[self.beta].reshape(-1, self.q)
        theta = vector[self.theta].reshape(-1, self.partition.width) - self._lift(beta)
        shift = vector[self.shift].reshape(-1, self.q).copy() if self.data.has_shift else None
        return theta, beta, shift

    def to_rows(self, vector: np.ndarray) -> np.ndarray:
        """What the vector adds to η, (n, q)."""
        eta = rows.gather(self.slots, self.data.with_shift, vector)
        if len(self.active):
            eta += self.columns.T @ vector[self.beta].reshape(-1, self.q)
        return eta

    def from_rows(self, on_eta: np.ndarray) -> np.ndarray:
        """The transpose of `to_rows`."""
        vector = np.zeros(self.size)
        rows.scatter(self.slots, self.data.with_shift, on_eta, vector)
        if len(self.active):
            vector[self.beta] = (self.columns @ on_eta).ravel()
        return vector

    def _lift(self, beta: np.ndarray) -> np.ndarray:
        return self._for_nodes(self.data.overlap @ beta - self.data.centre)

    def _for_nodes(self, of_columns: np.ndarray) -> np.ndarray:
        return of_columns.reshape(self.partition.parts, -1).take(self.part_of, axis=0)
