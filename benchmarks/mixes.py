"""Eleven ordinary mixes of losses, penalties and graphs, and one large map.

It uses only what every release has, so that `general.py` can time another checkout on them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit
from torch import Tensor

import fusiontorch as ft
from fusiontorch import graphs, losses, penalties


class Saturating(penalties.Penalty):
    """A penalty that has only a profile, as a user would write it."""

    def profile(self, t: Tensor) -> Tensor:
        return -self.lam.square() * (-t / self.lam).expm1()


class Draws:
    """Three groups of rows, or two halves of a square, seen through several kinds of response."""

    def __init__(self, n: int) -> None:
        self.n, self.rng = n, np.random.default_rng(0)
        self.group, self.x = self.rng.integers(3, size=n), self.noise(1, 3)
        self.z = np.column_stack([np.ones(n), self.noise(1)])

    def noise(self, scale: float, *columns: int) -> np.ndarray:
        """Normal, with a row for each row of the data."""
        return self.rng.normal(0, scale, (self.n, *columns))

    def points(self) -> np.ndarray:
        """Around three corners of a square, with long tails."""
        return 5.0 * np.eye(3, 2)[self.group] + 0.7 * self.rng.standard_t(5, (self.n, 2))

    def two_responses(self, **terms: Any) -> ft.Problem:
        """The points, moved by covariates."""
        return ft.Problem(self.points() + self.x[:, :2], self.x, **terms)

    def lines(self, **terms: Any) -> ft.Problem:
        """Each group has its own intercept and slope."""
        intercepts, slopes = np.array([[0, 4, -4], [2, -1, 0]])[:, self.group]
        y = intercepts + slopes * self.z[:, 1] + self.noise(0.3)
        return ft.Problem(y, varying=self.z, **terms)

    def levels(self, columns: int = 3, **terms: Any) -> ft.Problem:
        """Three intercepts, and one covariate that matters."""
        x = self.noise(1, columns)
        return ft.Problem(3 * self.group + x[:, 0] + self.noise(0.5), x, **terms)

    def halves(self, respond: Callable[[np.ndarray], np.ndarray], **terms: Any) -> ft.Problem:
        """Sites with six neighbours each, and one line in each half of their square."""
        sites = self.rng.random((self.n, 2))
        eta = np.where(sites[:, 0] > 0.5, -self.z[:, 1], 1 + self.z[:, 1])
        graph = graphs.knn(sites, 6, connected=True)
        return ft.Problem(respond(eta), varying=self.z, graph=graph, **terms)

    def noisy(self, eta: np.ndarray) -> np.ndarray:
        """A Gaussian response."""
        return eta + self.noise(0.3)


L1, MCP = penalties.L1(1.0), penalties.MCP(1.0)

# Each has its target speed-up over the first release.
MIXES: dict[str, tuple[int, Callable[[Draws], ft.Problem]]] = {
    "Two responses, Huber, MCP": (50, lambda d: d.two_responses(loss=losses.Huber(), fusion=MCP)),
    "Two responses, L1, SCAD by component": (
        20,
        lambda d: d.two_responses(loss=losses.L1(), fusion=penalties.SCAD(1.0, 3.7, "component")),
    ),
    "Convex clustering": (3, lambda d: ft.Problem(d.points(), fusion=L1)),
    "Slopes, MCP": (50, lambda d: d.lines(fusion=MCP)),
    "200 columns, Huber, SCAD": (
        50,
        lambda d: d.levels(
            200,
            loss=losses.Huber(),
            fusion=penalties.SCAD(1.0),
            sparsity=penalties.SCAD(np.sqrt(d.n) / 2),
        ),
    ),
    "Outlier shifts, MCP": (50, lambda d: d.levels(fusion=MCP, shift=penalties.L1(2.0))),
    "A user's penalty": (20, lambda d: d.levels(fusion=Saturating(1.0))),
    "Neighbours, slopes, L1": (3, lambda d: d.halves(d.noisy, fusion=L1)),
    "Neighbours, Poisson, L1": (
        3,
        lambda d: d.halves(
            lambda eta: d.rng.poisson(np.exp(1 + 0.7 * eta)), loss=losses.Poisson(), fusion=L1
        ),
    ),
    "Neighbours, logistic, MCP": (
        50,
        lambda d: d.halves(
            lambda eta: d.rng.binomial(1, expit(2 * eta)), loss=losses.Logistic(), fusion=MCP
        ),
    ),
    "Neighbours, median, L1": (3, lambda d: d.halves(d.noisy, loss=losses.Quantile(), fusion=L1)),
}


def cells(n: int, lam: float) -> ft.Problem:
    """Noisy levels at uniform sites, in a square that is cut into 3 × 2 cells."""
    rng = np.random.default_rng(0)
    sites, levels = rng.random((n, 2)), rng.normal(0, 1.5, (3, 2))
    y = levels[*(sites * levels.shape).astype(int).T] + rng.normal(size=n)
    return ft.Problem(y, fusion=penalties.L1(lam), graph=graphs.knn(sites, 6))
