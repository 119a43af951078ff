"""The only classes that a file can name.

These names and each class's fields are the format. A class may move freely; a change to its fields
needs a default or a new format with a migration, and the files in tests/fixtures must still open.
"""

from typing import Any

from fusiontorch import _estimators, graphs, losses, penalties, splitting
from fusiontorch._estimators.columns import Columns
from fusiontorch._estimators.layout import Layout
from fusiontorch._kernels.connectivity import Links, Network
from fusiontorch._outliers import LoCO
from fusiontorch._outliers.space import Space
from fusiontorch._packing import Packed
from fusiontorch._selection.fit import Fit
from fusiontorch._selection.hsa import mixture as glm
from fusiontorch._selection.scalar import mixture as scalar
from fusiontorch._selection.scalar.model import Intercepts
from fusiontorch._selection.table import Units
from fusiontorch._selection.vector import mixture as vector
from fusiontorch._selection.vector.clusters import Clusters
from fusiontorch._solution import Check, Solution

ESTIMATORS: dict[str, Any] = {
    "SubgroupRegressor": _estimators.SubgroupRegressor,
    "OutlierShiftRegressor": _estimators.OutlierShiftRegressor,
    "FusionClustering": _estimators.FusionClustering,
    "HSA": _estimators.HSA,
    "StructuralHSA": _estimators.StructuralHSA,
    "LoCO": LoCO,
}

# The parts of a fit.
RECORDS: dict[str, Any] = {
    "columns": Columns,
    "layout": Layout,
    "fit": Fit,
    "units": Units,
    "intercepts": Intercepts,
    "scalar mixture": scalar.Mixture,
    "scalar parameters": scalar.Parameters,
    "vector mixture": vector.Mixture,
    "noise form": vector.Form,
    "clusters": Clusters,
    "glm mixture": glm.Mixture,
    "packed solution": Packed,
    "solution": Solution,
    "check": Check,
    "space": Space,
    "network": Network,
    "links": Links,
}

# Arguments, under their public names. Each keeps what it was built from in attributes.
MODULES: dict[str, Any] = {
    f"{package.__name__.rpartition('.')[2]}.{name}": member
    for package in (losses, penalties, graphs, splitting)
    for name in package.__all__
    if isinstance(member := getattr(package, name), type)
    and issubclass(member, losses.Loss | penalties.Penalty | graphs.Graph | splitting.Scheme)
}

BUILT_FROM_FIELDS = RECORDS | MODULES
