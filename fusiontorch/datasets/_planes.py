"""Liu's (2021) two planes, −0.5 − 0.1·x₁ + 0.4·x₂ and 0.2 + 0.5·x₁ − 0.1·x₂."""

from typing import Any

import numpy as np
from scipy import special, stats

from fusiontorch._support.checks import as_count
from fusiontorch._support.operator import POSITIVE, Interval
from fusiontorch.datasets._simulation import Simulation, named

_PLANES = np.array([[-0.5, -0.1, 0.4], [0.2, 0.5, -0.1]])

# The standard deviation of x, and the law of y given the plane's value and `noise`.
_FAMILIES = {
    "gaussian": (2.0, lambda eta, noise: stats.norm(eta, noise)),
    "logistic": (8.0, lambda eta, noise: stats.bernoulli(special.expit(eta))),
    "poisson": (2.0, lambda eta, noise: stats.poisson(np.exp(2 + eta))),
    "gamma": (2.0, lambda eta, noise: stats.gamma(noise**-2, scale=noise**2 * np.exp(eta))),
}
# How far beyond the boundary a point of the square [−1, 1]² lies. Each halves the square.
_BOUNDARIES = {
    "line": lambda z: z.sum(1),
    "circle": lambda z: np.linalg.norm(z, axis=1) - np.sqrt(2 / np.pi),
}


def two_planes(
    n: int = 150, *, family: str = "gaussian", noise: float = 0.3, random_state: Any = None
) -> Simulation:
    """Two equal groups, each with its own plane (Liu, 2021, equations 2.41 and 2.42).

    The planes are −0.5 − 0.1·x₁ + 0.4·x₂ and 0.2 + 0.5·x₁ − 0.1·x₂. The paper gives no law for x.
    Here it is N(0, 2²); for "logistic", N(0, 8²), which gives the paper's mean variance of 0.1.

    Args:
        n: the number of rows.
        family: "gaussian", "logistic", "gamma" or "poisson", whose log mean is 2 above the plane.
        noise: the Gaussian's standard deviation, or the Gamma's coefficient of variation.
        random_state: a seed or a NumPy generator.
    """
    rng = np.random.default_rng(random_state)
    return _on_planes(rng, rng.permutation(as_count("n", n)) % 2, family, noise)


def two_regimes(
    n: int = 150,
    *,
    family: str = "gaussian",
    boundary: str = "line",
    gap: float = 0.0,
    random_state: Any = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """`two_planes`, where two further variables z decide the group (Liu, 2021, section 3.4).

    The paper only draws z. Here it is uniform on [−1, 1]², less a band of width `gap` around the
    boundary: the "line" z₁ + z₂ = 0, or the "circle" that halves the square.

    Returns:
        X, y, z and the labels.
    """
    rng, side = np.random.default_rng(random_state), named("boundary", _BOUNDARIES, boundary)
    z = rng.uniform(-1, 1, (20 * as_count("n", n) + 100, 2))
    z = z[np.abs(side(z)) >= Interval(0.0, 1.0, closed=True).check("gap", gap) / 2][:n]
    data = _on_planes(rng, (side(z) > 0).astype(int), family, 0.3)
    return data.X, data.y, z, data.labels


def _on_planes(
    rng: np.random.Generator, labels: np.ndarray, family: str, noise: float
) -> Simulation:
    (spread, law), noise = named("family", _FAMILIES, family), POSITIVE.check("noise", noise)
    x = rng.normal(0, spread, (len(labels), 2))
    eta = _PLANES[:, 0] + x @ _PLANES[:, 1:].T  # (n, 2)
    y, both = law(eta[np.arange(len(x)), labels], noise).rvs(random_state=rng), law(eta, noise)
    logs = both.logpdf(y[:, None]) if hasattr(both, "logpdf") else both.logpmf(y[:, None])
    return Simulation(x, y.astype(float), labels, logs.argmax(1))
