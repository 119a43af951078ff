"""Designs in which a group has several coefficients."""

from typing import Any

import numpy as np
from scipy import stats

from fusiontorch._support.checks import as_count
from fusiontorch._support.operator import Interval
from fusiontorch.datasets._simulation import Simulation, named

_FAR, _NEAR = np.sqrt(8), np.sqrt(4.5)
_FIVE = [[-5, -5], [-5, 5], [0, 0], [5, -5], [5, 5]]
_MILD, _STRONG = [[1, 0.6], [0.6, 1]], [[0.2, 0.6], [0.6, 2]]

# The centres, and the law of each coordinate's noise.
_ROUND = {
    1: ([[0, 0], [_FAR, _FAR]], stats.norm()),
    2: ([[0, 0], [_FAR, _FAR]], stats.t(2)),
    3: ([[0, 0], [_NEAR, _NEAR]], stats.norm()),
    4: ([[0, 0], [_NEAR, _NEAR]], stats.t(2)),
    5: (_FIVE, stats.norm()),
    6: (_FIVE, stats.t(2)),
}
# a in the second centre, (a, −a), and the covariance.
_CORRELATED = {1: (_FAR, _MILD), 2: (_NEAR, _MILD), 3: (_NEAR, _STRONG), 4: (np.sqrt(2), _STRONG)}


def round_clusters(n: int = 200, *, setting: int = 1, random_state: Any = None) -> Simulation:
    """Equally likely clusters in the plane (Schuberg, 2019, section 4.3.1).

    Settings 1 and 2 have two clusters 4 apart, 3 and 4 have two 3 apart, and 5 and 6 have five,
    at the origin and (±5, ±5). Each coordinate's noise is standard normal in the odd settings and
    t(2) in the even ones.

    Examples:
        >>> round_clusters(setting=6, random_state=0).X.shape
        (200, 2)
    """
    (centres, law), rng = named("setting", _ROUND, setting), np.random.default_rng(random_state)
    labels = rng.integers(len(centres), size=as_count("n", n))
    points = np.array(centres)[labels] + law.rvs((n, 2), random_state=rng)
    bayes = law.logpdf(points[:, None] - centres).sum(2).argmax(1)
    return Simulation(points, np.empty((n, 0)), labels, bayes)


def correlated_clusters(n: int = 200, *, setting: int = 4, random_state: Any = None) -> Simulation:
    """Two parallel, elongated normal clusters (Schuberg, 2019, section 4.3.4).

    The correlation is 0.6 in settings 1 and 2, and 0.95 in 3 and 4. The even ones are closer.
    """
    reach, covariance = named("setting", _CORRELATED, setting)
    centres, rng = np.array([[0, 0], [reach, -reach]]), np.random.default_rng(random_state)
    points, labels, bayes = _normal_groups(rng, n, centres, covariance)
    return Simulation(points, np.empty((n, 0)), labels, bayes)


def two_responses(
    n: int = 100, *, upper: float = 3.0, correlation: float = 0.0, random_state: Any = None
) -> Simulation:
    """Intercepts (−1, −1) and (upper, upper), with standard normal noise (Chen, 2022, section 3.1).

    The three covariates have coefficient 1 in both responses; the paper does not give its own.
    """
    rho = Interval(-1.0, 1.0).check("correlation", correlation)
    rng = np.random.default_rng(random_state)
    centres = np.array([[-1.0, -1.0], [upper, upper]])
    rest, labels, bayes = _normal_groups(rng, n, centres, [[1, rho], [rho, 1]])
    x = rng.standard_normal((n, 3))
    return Simulation(x, rest + x.sum(1, keepdims=True), labels, bayes)


def _normal_groups(
    rng: np.random.Generator, n: int, centres: np.ndarray, covariance: list[list[float]]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points, their labels and the Bayes rule's."""
    labels = rng.integers(len(centres), size=as_count("n", n))
    points = centres[labels] + rng.standard_normal((n, 2)) @ np.linalg.cholesky(covariance).T
    gaps = points[:, None] - centres
    return points, labels, (gaps @ np.linalg.inv(covariance) * gaps).sum(2).argmin(1)
