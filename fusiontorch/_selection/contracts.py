"""What the routes from a table to its subgroups take and give."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch

from fusiontorch import graphs, losses, penalties
from fusiontorch._path import Path
from fusiontorch._selection.table import Rows

MAX_ROWS = 5000  # that the search for groups sees, by default


@dataclass(frozen=True)
class Settings:
    """An estimator's arguments, checked."""

    loss: losses.Loss
    penalty: penalties.Penalty
    n_groups: int | None
    refine: bool
    device: torch.device
    criterion: str = "mixture"
    mbic_constant: float = 5.0
    graph: graphs.Graph | Callable[[np.ndarray], graphs.Graph] | None = None
    covariance: str = "learn"
    merge: float = 0.0
    select_features: bool = False
    search: str = "lines"
    route: str = "auto"
    max_rows: int = MAX_ROWS
    n_jobs: int | None = None

    @property
    def published(self) -> bool:
        """Whether the answer is the path's best solution by the modified BIC, as in the papers."""
        return self.criterion == "mbic" and not self.refine


class Model(Protocol):
    """A fitted mixture, in standard units."""

    @property
    def theta(self) -> np.ndarray:
        """Each group's coefficients, (groups, d, q)."""

    @property
    def beta(self) -> np.ndarray:
        """The common coefficients, (p, q)."""

    @property
    def noise(self) -> np.ndarray:
        """Each group's scatter matrix, (groups, q, q)."""

    def shares(self, rows: Rows) -> np.ndarray:
        """Each group's probability given the covariates alone, (n, groups)."""

    def memberships(self, rows: Rows) -> np.ndarray:
        """Each group's probability given the responses too, (n, groups)."""

    def describe(self, covariates: list[str]) -> dict[str, str]:
        """The features that the criterion chose, in words."""


@dataclass(frozen=True)
class Selection:
    """The chosen model, in standard units and the table's row order."""

    model: Model
    labels: np.ndarray
    path: Path
    scores: np.ndarray  # the criterion at each λ; ∞ where the solution was no candidate
    covariance: np.ndarray | None = None  # of Θ and then B, flattened
    notes: tuple[str, ...] = ()
    converged: bool = True


def describe_noise(tail: float, features: list[str], gating: list[str] | None) -> dict[str, str]:
    """The words for t noise with 1/`tail` degrees of freedom, and for the shares of the groups."""
    law = "close to normal" if tail < 0.02 else f"t, {1 / tail:.1f} degrees of freedom"
    facts = {"Noise": "; ".join([law, *features])}
    if gating is not None:
        facts["Group shares"] = f"depend on {', '.join(gating)}" if gating else "constant"
    return facts
