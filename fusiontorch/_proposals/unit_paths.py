"""A fusion path through the units' own estimates of Θ."""

import torch
from torch import Tensor

from fusiontorch._mixture.expectation import Expectation
from fusiontorch._mixture.unit_moves import own_fits
from fusiontorch._proposals.paths import on_cpu, solver_for
from fusiontorch._proposals.settings import Settings
from fusiontorch._solve.path import Path
from fusiontorch._solve.problem import Problem
from fusiontorch._tuning import HANDFUL


def unit_path(pooled: Expectation, settings: Settings) -> Path:
    """With one Θ for each unit, in standard units.

    The estimates allow for the family and for the units' own intercepts, so one squared loss
    serves every model.
    """
    fits, mixture = own_fits(pooled), pooled.mixture
    problem = Problem(torch.from_numpy(fits.points).to(settings.device), fusion=settings.penalty)
    path = solver_for(problem, settings).path(problem, n_lams=HANDFUL)
    to_theta, theta, beta = map(torch.from_numpy, (fits.to_theta, mixture.theta, mixture.beta))

    def restored(points: Tensor, _: Tensor) -> tuple[Tensor, Tensor]:
        return theta + (points[:, 0] @ to_theta).reshape(-1, *theta.shape[1:]), beta

    return (path if settings.device.type == "cpu" else Path(map(on_cpu, path)))._mapped(restored)
