"""What a solve returns."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor


class Check(NamedTuple):
    """One convergence check: the fusion penalty's λ, the iterations so far and the residual."""

    lam: float
    n_iter: int
    residual: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """A solved `Problem`. The tensors have the problem's dtype and device.

    Attributes:
        theta: each unit's coefficients, (n_units, d, q). Those of a subgroup are exactly equal.
            Unless the problem has `units`, each row is a unit.
        beta: the common coefficients, (p, q).
        shift: each row's outlier shift, (n, q), or None if the problem has no such term.
        labels: each unit's subgroup, (n_units,), numbered from 0 in order of first appearance.
        n_groups: the number of subgroups.
        objective: the objective at this point.
        converged: whether the residual reached the solver's tolerance.
        n_iter: the iterations taken; of the outermost scheme, if they nest.
        lam: the fusion penalty's λ.
        scheme: the composition that ran, such as ``"LLA(ADMM())"``.
        history: every convergence check.
        approximate: whether a shortcut may have kept the answer from a minimum of the whole
            problem: groups were not allowed to split, or some rows stood for the others.
        note: why the data do not settle the coefficients, if they do not: no minimum exists, or a
            group has too few rows. Otherwise it is empty.
    """

    theta: Tensor
    beta: Tensor
    shift: Tensor | None
    labels: Tensor
    n_groups: int
    objective: float
    converged: bool
    n_iter: int
    lam: float
    scheme: str
    history: tuple[Check, ...]
    approximate: bool = False
    note: str = ""

    def __repr__(self) -> str:
        return (
            f"Solution(lam={self.lam:.4g}, n_groups={self.n_groups}, "
            f"objective={self.objective:.6g}, converged={self.converged}, n_iter={self.n_iter}, "
            f"scheme={self.scheme}{', approximate=True' if self.approximate else ''}"
            f"{f', note={self.note!r}' if self.note else ''})"
        )
