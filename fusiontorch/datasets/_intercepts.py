"""Designs with one response and subgroup intercepts."""

from typing import Any

import numpy as np
from scipy import special, stats

from fusiontorch._support.checks import as_count
from fusiontorch.datasets._simulation import NoiseLaw, Simulation, density, draw, named

_ACTIVE = 5  # covariates with coefficient 1; any others have 0

_NOISES: dict[str, NoiseLaw] = {
    "normal": [(1.0, stats.norm(scale=0.5))],
    "t2": [(1.0, stats.t(2, scale=0.5))],
    "t3": [(1.0, stats.t(3, scale=0.5))],
    "t5": [(1.0, stats.t(5, scale=0.5))],
    "contaminated": [(0.95, stats.norm(scale=0.5)), (0.05, stats.norm(scale=5.0))],
    "exponential": [(1.0, stats.expon(scale=0.5))],
    "lognormal": [(1.0, stats.lognorm(0.75, scale=0.5))],
    "uniform": [(1.0, stats.uniform(-1.0, 2.0))],
    "heteroscedastic": [(1.0, stats.norm())],  # times Φ(x₁)
}

_LONG_TAILS: dict[int, NoiseLaw] = {
    1: [(1.0, stats.norm())],
    2: [(0.95, stats.norm()), (0.05, stats.norm(scale=10))],
    3: [(0.9, stats.norm()), (0.1, stats.norm(scale=10))],
    4: [(1.0, stats.t(2))],
    5: [(1.0, stats.laplace())],
}


def equal_groups(
    n: int = 200, p: int = 5, *, n_groups: int = 2, noise: str = "t5", random_state: Any = None
) -> Simulation:
    """Equally likely intercepts, 2 apart and centred on 0 (Cheng, Feng and Wu, 2022).

    The first five covariates have coefficient 1, and the rest 0.

    `noise` is "normal", "t2", "t3", "t5" or "exponential", each times 0.5; "contaminated",
    0.95·N(0, 0.5²) + 0.05·N(0, 5²); "lognormal", 0.5·exp(N(0, 0.75²)); "uniform" on ±1; or
    "heteroscedastic", Φ(x₁)·N(0, 1). `random_state` is a seed or a NumPy generator.

    Examples:
        >>> equal_groups(400, n_groups=3, random_state=0).X.shape
        (400, 5)
    """
    rng, x = _covariates(n, p, random_state)
    count = as_count("n_groups", n_groups)
    return _simulate(rng, x, np.full((n, count), 1 / count), noise)


def covariate_groups(
    n: int = 100, *, noise: str = "normal", random_state: Any = None
) -> Simulation:
    """Intercepts ±1 whose odds depend on covariates (Zhang, Wang and Zhu, 2019, example 1).

    The log-odds of +1 are −0.5·x₁ − 0.5·x₆. The Bayes rule knows x₆, which is not among the five
    columns of X. The other arguments are those of `equal_groups`.
    """
    rng, x = _covariates(n, _ACTIVE, random_state)
    upper = special.expit(-0.5 * x[:, 0] - 0.5 * rng.standard_normal(n))
    return _simulate(rng, x, np.column_stack([1 - upper, upper]), noise)


def one_group(
    n: int = 400, p: int = 5, *, noise: str = "normal", curve: float = 0.0, random_state: Any = None
) -> Simulation:
    """No subgroups. `curve`·x₁² is added to y, for a linear model to overlook.

    The other arguments are those of `equal_groups`.
    """
    data = equal_groups(n, p, n_groups=1, noise=noise, random_state=random_state)
    return data._replace(y=data.y + curve * data.X[:, 0] ** 2)


def long_tails(n: int = 100, *, setting: int = 2, random_state: Any = None) -> Simulation:
    """Intercepts −1 and 3, with three slopes drawn from U(0.5, 1) (Chen, 2022, section 7.1).

    The noise of settings 1 to 5 is standard normal; normal with 5% and with 10% from N(0, 10²);
    t(2); and Laplace.
    """
    noise, (rng, x) = named("setting", _LONG_TAILS, setting), _covariates(n, 3, random_state)
    intercepts, labels = np.array([-1.0, 3.0]), rng.integers(2, size=n)
    rest = intercepts[labels] + draw(rng, noise, n)
    bayes = density(noise, rest[:, None] - intercepts).argmax(1)
    return Simulation(x, rest + x @ rng.uniform(0.5, 1, 3), labels, bayes)


def _covariates(n: int, p: int, random_state: Any) -> tuple[np.random.Generator, np.ndarray]:
    rng = np.random.default_rng(random_state)
    return rng, rng.standard_normal((as_count("n", n), as_count("p", p)))


def _simulate(
    rng: np.random.Generator, x: np.ndarray, shares: np.ndarray, noise: str
) -> Simulation:
    (n, count), parts = shares.shape, named("noise", _NOISES, noise)
    intercepts = 2.0 * np.arange(count) - (count - 1)
    labels = (rng.random((n, 1)) > shares.cumsum(1)[:, :-1]).sum(1)
    spread = special.ndtr(x[:, 0]) if noise == "heteroscedastic" else np.ones(n)
    rest = intercepts[labels] + spread * draw(rng, parts, n)
    heights = density(parts, (rest[:, None] - intercepts) / spread[:, None])  # (n, groups)
    return Simulation(x, rest + x[:, :_ACTIVE].sum(1), labels, (shares * heights).argmax(1))
