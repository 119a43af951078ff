"""What every way of finding groups returns."""

from dataclasses import dataclass, field

import numpy as np

from fusiontorch._mixture.grouping import Grouping
from fusiontorch._mixture.notes import Notes
from fusiontorch._solve.path import Path


@dataclass(frozen=True)
class Selection:
    """The chosen model, in standard units and the table's row order."""

    model: Grouping
    labels: np.ndarray
    path: Path
    scores: np.ndarray  # the criterion at each λ; ∞ where the solution was no candidate
    covariance: np.ndarray | None = None  # of Θ and then B, flattened
    notes: Notes = ()
    converged: bool = True
    criteria: dict[int, float] = field(default_factory=dict)  # the best for each number of groups
