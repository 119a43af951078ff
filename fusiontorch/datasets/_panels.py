"""Units that are seen many times."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from fusiontorch._support.checks import as_count
from fusiontorch.datasets._simulation import named

_SLOPES = np.array([[0.4, 1.6], [1.0, 1.0], [1.6, 0.4]])
_SHARES = np.array([0.3, 0.3, 0.4])


class Panel(NamedTuple):
    """One simulated panel.

    Attributes:
        X: the covariates, (n, p).
        y: the responses, (n,).
        units: each row's unit, numbered from 0.
        labels: each unit's true group.
        bayes_labels: each unit's likeliest group, given the groups' true coefficients and shares.
    """

    X: np.ndarray
    y: np.ndarray
    units: np.ndarray
    labels: np.ndarray
    bayes_labels: np.ndarray


def grouped_panel(n_units: int = 100, n_periods: int = 25, *, random_state: Any = None) -> Panel:
    """Three groups of units (Su, Shi and Phillips, 2016, design 1).

    y = βᵀx + μ + ε and x = 0.2·μ + e, where each unit's μ, and e and ε, are standard normal. The
    slopes are (0.4, 1.6), (1, 1) and (1.6, 0.4), with shares 0.3, 0.3 and 0.4. The Bayes rule
    leaves each μ free.
    """
    rng, count = np.random.default_rng(random_state), as_count("n_units", n_units)
    labels = _SHARES.cumsum().searchsorted((np.arange(count) + 0.5) / count)
    x, y, units = _panel(rng, _SLOPES[labels], n_periods)
    left = (y - _SLOPES @ x.T).reshape(3, count, -1)
    logs = np.log(_SHARES)[:, None] - left.var(2) * n_periods / 2
    return Panel(x, y, units, labels, logs.argmax(0))


def smooth_panel(
    n_units: int = 100, n_periods: int = 25, *, slopes: str = "normal", random_state: Any = None
) -> Panel:
    """`grouped_panel` with no groups. Each slope varies between units, with standard deviation 0.5.

    Args:
        n_units: the number of units.
        n_periods: the rows of each.
        slopes: their law: "normal", "uniform" or "exponential".
        random_state: a seed or a NumPy generator.
    """
    rng, size = np.random.default_rng(random_state), (as_count("n_units", n_units), 2)
    laws = {
        "normal": lambda: rng.normal(size=size),
        "uniform": lambda: rng.uniform(-(3**0.5), 3**0.5, size),
        "exponential": lambda: rng.exponential(size=size) - 1,
    }
    x, y, units = _panel(rng, 1 + named("slopes", laws, slopes)() / 2, n_periods)
    return Panel(x, y, units, np.zeros(n_units, int), np.zeros(n_units, int))


def binary_panel(n_units: int = 200, n_periods: int = 20, *, random_state: Any = None) -> Panel:
    """Yes-or-no responses in two equal groups, whose log-odds are μ − 0.5·x and μ + x.

    x is standard normal, and each unit's μ is N(0, 0.5²). The Bayes rule integrates μ out.
    """
    rng, count = np.random.default_rng(random_state), as_count("n_units", n_units)
    slopes, labels = np.array([-0.5, 1.0]), np.arange(count) % 2
    x = rng.normal(size=(count, as_count("n_periods", n_periods)))
    y = rng.random(x.shape) < special.expit(
        rng.normal(0, 0.5, (count, 1)) + slopes[labels, None] * x
    )
    nodes, weights = special.roots_hermitenorm(21)
    eta = nodes[:, None, None] / 2 + slopes[:, None, None, None] * x
    heights = weights @ np.exp(special.log_expit(np.where(y, eta, -eta)).sum(3))
    units = np.arange(count).repeat(n_periods)
    return Panel(x.reshape(-1, 1), 1.0 * y.ravel(), units, labels, heights.argmax(0))


def _panel(
    rng: np.random.Generator, slopes: np.ndarray, n_periods: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    units = np.arange(len(slopes)).repeat(as_count("n_periods", n_periods))
    levels = rng.normal(size=len(slopes))[units]
    x = 0.2 * levels[:, None] + rng.normal(size=(len(units), 2))
    return x, (slopes[units] * x).sum(1) + levels + rng.normal(size=len(units)), units
