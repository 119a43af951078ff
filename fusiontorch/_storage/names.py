"""The only classes that a file can name.

They are all public, so their names and arguments last. Everything else is in `_state`.
"""

from typing import Any

from fusiontorch import _estimators, graphs, losses, penalties, splitting
from fusiontorch._outliers import LoCO
from fusiontorch._solve.solution import Check, Solution

ESTIMATORS: dict[str, Any] = {
    "SubgroupRegressor": _estimators.SubgroupRegressor,
    "OutlierShiftRegressor": _estimators.OutlierShiftRegressor,
    "FusionClustering": _estimators.FusionClustering,
    "HSA": _estimators.HSA,
    "StructuralHSA": _estimators.StructuralHSA,
    "GraphRegressor": _estimators.GraphRegressor,
    "LoCO": LoCO,
}

RESULTS: dict[str, Any] = {"solution": Solution, "check": Check}

# The parts of a fit in format 1. They are read as dictionaries, for `_state.migrations`.
OLD_RECORDS = {
    *("columns", "layout", "fit", "units", "space", "network", "links", "clusters", "intercepts"),
    *("scalar mixture", "scalar parameters", "vector mixture", "noise form", "glm mixture"),
}

# Arguments, under their public names. Each keeps what it was built from in attributes.
MODULES: dict[str, Any] = {
    f"{package.__name__.rpartition('.')[2]}.{name}": member
    for package in (losses, penalties, graphs, splitting)
    for name in package.__all__
    if isinstance(member := getattr(package, name), type)
    and issubclass(member, losses.Loss | penalties.Penalty | graphs.Graph | splitting.Scheme)
}

BUILT_FROM_FIELDS = RESULTS | MODULES
