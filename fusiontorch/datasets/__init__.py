"""Simulation designs from the literature, each with its true labels and its Bayes rule."""

from fusiontorch.datasets._intercepts import covariate_groups, equal_groups, long_tails, one_group
from fusiontorch.datasets._outliers import local_outliers
from fusiontorch.datasets._panels import Panel, binary_panel, grouped_panel, smooth_panel
from fusiontorch.datasets._planes import two_planes, two_regimes
from fusiontorch.datasets._simulation import Simulation
from fusiontorch.datasets._vectors import (
    correlated_clusters,
    round_clusters,
    two_responses,
)

__all__ = [
    "Panel",
    "Simulation",
    "binary_panel",
    "correlated_clusters",
    "covariate_groups",
    "equal_groups",
    "grouped_panel",
    "local_outliers",
    "long_tails",
    "one_group",
    "round_clusters",
    "smooth_panel",
    "two_planes",
    "two_regimes",
    "two_responses",
]
