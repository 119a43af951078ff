"""Find hidden subgroups by pairwise fusion, in PyTorch.

Names load on first use, so that ``fusiontorch --help`` does not wait for torch.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fusiontorch import (
        datasets,
        graphs,
        lightning,
        losses,
        metrics,
        penalties,
        plots,
        splitting,
        testing,
    )
    from fusiontorch._errors import ProblemTooLargeError, UnsupportedProblemError
    from fusiontorch._estimators import (
        HSA,
        FusionClustering,
        OutlierShiftRegressor,
        StructuralHSA,
        SubgroupRegressor,
        candidate_pool,
    )
    from fusiontorch._outliers import LoCO
    from fusiontorch._path import Path
    from fusiontorch._problem import Problem
    from fusiontorch._solution import Check, Solution
    from fusiontorch._solver import Solver
    from fusiontorch._storage import load, save
    from fusiontorch._warnings import ConvergenceWarning

__version__ = "0.1.0"

__all__ = [
    "HSA",
    "Check",
    "ConvergenceWarning",
    "FusionClustering",
    "LoCO",
    "OutlierShiftRegressor",
    "Path",
    "Problem",
    "ProblemTooLargeError",
    "Solution",
    "Solver",
    "StructuralHSA",
    "SubgroupRegressor",
    "UnsupportedProblemError",
    "candidate_pool",
    "datasets",
    "graphs",
    "lightning",
    "load",
    "losses",
    "metrics",
    "penalties",
    "plots",
    "save",
    "splitting",
    "testing",
]

_HOMES = {
    "Check": "_solution",
    "ConvergenceWarning": "_warnings",
    "FusionClustering": "_estimators",
    "HSA": "_estimators",
    "LoCO": "_outliers",
    "OutlierShiftRegressor": "_estimators",
    "Path": "_path",
    "Problem": "_problem",
    "ProblemTooLargeError": "_errors",
    "Solution": "_solution",
    "Solver": "_solver",
    "StructuralHSA": "_estimators",
    "SubgroupRegressor": "_estimators",
    "UnsupportedProblemError": "_errors",
    "candidate_pool": "_estimators",
    "load": "_storage",
    "save": "_storage",
}

if not TYPE_CHECKING:  # hidden from type checkers, which would accept any misspelt name

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)
        if name in __all__:
            return _import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
