"""Pictures of a fitted estimator. Each function draws on the axes given, and returns them.

Without axes, it makes a new pyplot figure.
"""

from fusiontorch.plots._boundary import boundary
from fusiontorch.plots._data import groups, residuals
from fusiontorch.plots._paths import criterion, dendrogram, path
from fusiontorch.plots._regions import regions
from fusiontorch.plots._units import trajectories

__all__ = [
    "boundary",
    "criterion",
    "dendrogram",
    "groups",
    "path",
    "regions",
    "residuals",
    "trajectories",
]
