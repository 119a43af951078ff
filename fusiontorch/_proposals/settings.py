"""An estimator's arguments, checked."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from fusiontorch import graphs, losses, penalties
from fusiontorch._mixture.families import Family
from fusiontorch._tuning import MANY_ROWS
from fusiontorch.splitting import Scheme


@dataclass(frozen=True)
class Weighting:
    """How the path of `HSA` weighs its pairs, and runs."""

    weights: str | graphs.Graph
    pilot: str
    power: float
    scheme: Scheme | None
    max_rows: int


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The fields are the estimators' arguments, but for these.

    Attributes:
        family: of a GLM. None is measured responses, with robust noise.
        weighting: of a GLM's path.
        threshold: whether the structure alone must decide the groups, by linear boundaries.
        unit_intercepts: the kinds that units may have: "random", "fixed" or None.
        smooth: whether units may have random slopes, and one group any random effects.
        max_rows: that the search sees.
        path_rows: that the paths see, and the search at first, if those are fewer.
    """

    loss: losses.Loss
    penalty: penalties.Penalty
    n_groups: int | None
    refine: bool
    device: torch.device
    family: type[Family] | None = None
    weighting: Weighting | None = None
    threshold: bool = False
    common_intercept: bool = False
    unit_intercepts: tuple[str | None, ...] = (None,)
    smooth: bool = False
    criterion: str = "mixture"
    mbic_constant: float = 5.0
    graph: graphs.Graph | Callable[[np.ndarray], graphs.Graph] | None = None
    covariance: str = "learn"
    merge: float = 0.0
    select_features: bool = False
    search: str = "lines"
    route: str = "auto"
    max_rows: int = MANY_ROWS
    path_rows: int | None = None
    n_jobs: int | None = None

    @property
    def published(self) -> bool:
        """Whether the answer is the path's best solution by the modified BIC, as in the papers."""
        return self.criterion == "mbic" and not self.refine
