"""The simulation designs of the accuracy benchmark, with what the papers report for each."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from fusiontorch import FusionClustering, OutlierShiftRegressor, SubgroupRegressor, penalties
from fusiontorch import datasets as sim

AS_PUBLISHED = {"criterion": "mbic", "refine": False}


class Case(NamedTuple):
    """One line of a table."""

    simulate: Callable[..., sim.Simulation]
    target: float | None = None  # the best published Rand index, or the share with one group
    procedure: Any = None  # the paper's estimator
    default: Any = SubgroupRegressor()
    repeats: int = 1  # times the usual number of replicates


# Cheng does not give the modified BIC's constant; 10 did better here than 5.
CHENG = SubgroupRegressor(penalty="scad", mbic_constant=10, **AS_PUBLISHED)
ZHANG = SubgroupRegressor(loss="l1", penalty="scad", **AS_PUBLISHED)


def chen(loss: str, q: int, n: int = 100, p: int = 3) -> SubgroupRegressor:
    """Chen charges log(nq + pq)·log(n)/n for a parameter."""
    constant = math.log(q * (n + p)) * math.log(n) / (math.log(math.log(n)) * math.log(n + p))
    mcp = penalties.MCP(1.0, gamma=2.0)
    return SubgroupRegressor(loss=loss, penalty=mcp, mbic_constant=constant, **AS_PUBLISHED)


def schuberg(count: int) -> FusionClustering:
    """Schuberg's figures are for the solution with the true number of clusters."""
    return FusionClustering(loss="l1", n_clusters=count, covariance="identity", **AS_PUBLISHED)


_A = {
    (200, 5, "t5"): (0.891, 0.868),
    (400, 5, "t5"): (0.899, 0.901),
    (200, 100, "t5"): (0.842, 0.742),
    (200, 500, "t5"): (0.782, 0.687),
    (400, 500, "t5"): (0.875, 0.788),
    (1000, 200, "contaminated"): (0.808, 0.737),
}
_B = {"normal": 0.87, "t3": 0.78, "heteroscedastic": 0.85}
_D = (0.935, 0.823, 0.776, 0.744, 0.829)
_E = {1: (0.929, 2), 2: (0.879, 2), 5: (0.999, 5), 6: (0.981, 5)}

GROUPED = {
    **{
        f"Equal groups, n {n}, p {p}, K {count}" + ("" if noise == "t5" else f", {noise}"): Case(
            partial(sim.equal_groups, n, p, n_groups=count, noise=noise),
            figure,
            CHENG,
            repeats=2 if (p, count) == (5, 2) else 1,  # the published figure is close to Bayes
        )
        for (n, p, noise), figures in _A.items()
        for count, figure in zip((2, 3), figures, strict=True)
    },
    **{
        f"Covariate groups, {noise}": Case(
            partial(sim.covariate_groups, noise=noise), figure, ZHANG
        )
        for noise, figure in _B.items()
    },
    **{
        f"Two responses, intercepts {upper} and −1": Case(
            partial(sim.two_responses, upper=upper), figure, chen("squared", 2)
        )
        for upper, figure in ((3, 0.983), (2, 0.937))
    },
    **{
        f"Long tails, setting {setting}": Case(
            partial(sim.long_tails, setting=setting), figure, chen("l1", 1)
        )
        for setting, figure in enumerate(_D, start=1)
    },
    "Long tails, setting 2, mean shift": Case(
        sim.long_tails,
        0.755,
        OutlierShiftRegressor(n_groups=2, refine=False),
        OutlierShiftRegressor(),
    ),
    **{
        f"Round clusters, setting {setting}": Case(
            partial(sim.round_clusters, setting=setting),
            figure,
            schuberg(count),
            FusionClustering(),
        )
        for setting, (figure, count) in _E.items()
    },
    "Correlated clusters, setting 4": Case(
        sim.correlated_clusters, 0.615, schuberg(2), FusionClustering()
    ),
}

UNGROUPED = {
    "normal": Case(sim.one_group, 0.95),
    "t(2)": Case(partial(sim.one_group, noise="t2"), 0.95),
    "exponential": Case(partial(sim.one_group, noise="exponential"), 0.80),
    "normal, with 0.3·x₁² omitted": Case(partial(sim.one_group, curve=0.3), 0.80),
    "uniform": Case(partial(sim.one_group, noise="uniform")),
    "normal, n 100": Case(partial(sim.one_group, 100)),
    "normal, n 150, two varying slopes": Case(
        partial(sim.one_group, 150, 2), default=SubgroupRegressor(varying="all")
    ),
}
