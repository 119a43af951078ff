"""What `WorkingSet` asks of a solver for the contracted problem."""

from typing import NamedTuple

import numpy as np

from fusiontorch._solve.problem import Problem
from fusiontorch.splitting._base import State
from fusiontorch.splitting._working_set.partition import Partition


class Advance(NamedTuple):
    """How far a solver got on the nodes."""

    n_iter: int
    residual: float
    labels: np.ndarray | None  # which nodes have fused; None if it is too early to say
    stalled: bool = False


class Forces(NamedTuple):
    """What the check needs to know of a solution on the nodes."""

    of_loss: np.ndarray  # (atoms, width)
    slopes: np.ndarray  # of the fusion penalty, on each edge between nodes
    hold: float  # its slope at zero
    allowance: np.ndarray  # (atoms,): the force that may be left unbalanced
    compliance: float  # about how far an atom moves for each unit of force


class InnerSolver:
    """Moves `partition.theta` and the flows between the nodes. It never changes the nodes.

    Attributes:
        beta: (p, q).
        shift: (n, q), or None.
    """

    beta: np.ndarray
    shift: np.ndarray | None

    def __init__(self, partition: Partition) -> None:
        self.partition = partition

    def start(self, problem: Problem, state: State) -> None:
        """Turn to a problem of the same shape as the last."""
        raise NotImplementedError

    def advance(self, budget: int, tol: float, merging: bool) -> Advance:
        """Iterate until `tol` or the `budget` is reached or, if `merging`, a merge would pay."""
        raise NotImplementedError

    def forces(self) -> Forces:
        """Those at the point where `advance` ended."""
        raise NotImplementedError

    def objective(self) -> float:
        """The whole problem's objective at the partition's values."""
        raise NotImplementedError
