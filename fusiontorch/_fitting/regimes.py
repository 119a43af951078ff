"""Liu's (2021) criterion for choosing among sets of structural variables."""

import numpy as np

from fusiontorch._data.rows import Rows
from fusiontorch._data.scaling import Scaling
from fusiontorch._fitting.fit import Fit
from fusiontorch._mixture.families import FAMILIES, Family
from fusiontorch._mixture.glm import fit_glm
from fusiontorch._tuning import SHORT_RUN, SMALLEST_SCALE


def information_criterion(fit: Fit, rows: Rows, charge: float) -> float:
    """−2·log-likelihood given the labels, plus `charge` for each parameter.

    A threshold is pinned to within 1/n, not 1/√n, so the boundary's parameters count twice. One
    row may be on the wrong side, or a needless variable would pay for itself by moving it.
    """
    own = np.eye(len(fit.theta))[fit.labels].T
    logs = _log_densities(FAMILIES[str(fit.family)], rows, fit.predictors(rows)[:, :, 0], own)
    boundary = 2 * (len(own) - 1) * (1 + rows.structure.shape[1])
    value = rows.weight @ np.logaddexp.reduce(logs + np.log(own + 1 / rows.n))
    return float(-2 * value + charge * (fit.theta.size + fit.beta.size + boundary))


def pooled_criterion(rows: Rows, family: type[Family], charge: float) -> float:
    """The same for one group."""
    design = Scaling.of_columns(rows).standardise(rows).design
    eta = design @ fit_glm(design, rows, family).coef
    logs = _log_densities(family, rows, eta, np.ones((1, rows.n)))
    return float(-2 * rows.weight @ logs[0] + charge * design.shape[1])


def _log_densities(
    family: type[Family], rows: Rows, eta: np.ndarray, own: np.ndarray
) -> np.ndarray:
    """(K, n), at the likeliest dispersion that the groups share."""
    law = family.of(rows, eta)
    for _ in range(SHORT_RUN):
        noise = law.noise_at(law.eta, own * rows.weight, np.array([SMALLEST_SCALE]), own=False)
        law = law.but(log_scale=noise.scale.reshape(1, 1, 1), shape=noise.shape)
    return law.log_density[:, 0]
