"""Find hidden subgroups by pairwise fusion, in PyTorch.

Names load on first use, so that ``fusiontorch --help`` does not wait for torch.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fusiontorch import datasets, graphs, losses, metrics, penalties, plots, splitting, testing
    from fusiontorch._errors import ProblemTooLargeError, UnsupportedProblemError
    from fusiontorch._estimators import FusionClustering, OutlierShiftRegressor, SubgroupRegressor
    from fusiontorch._path import Path
    from fusiontorch._problem import Problem
    from fusiontorch._solution import Check, Solution
    from fusiontorch._solver import Solver
    from fusiontorch._warnings import ConvergenceWarning

__version__ = "0.1.0"

__all__ = [
    "Check",
    "ConvergenceWarning",
    "FusionClustering",
    "OutlierShiftRegressor",
    "Path",
    "Problem",
    "ProblemTooLargeError",
    "Solution",
    "Solver",
    "SubgroupRegressor",
    "UnsupportedProblemError",
    "datasets",
    "graphs",
    "losses",
    "metrics",
    "penalties",
    "plots",
    "splitting",
    "testing",
]

_HOMES = {
    "Check": "_solution",
    "ConvergenceWarning": "_warnings",
    "FusionClustering": "_estimators",
    "OutlierShiftRegressor": "_estimators",
    "Path": "_path",
    "Problem": "_problem",
    "ProblemTooLargeError": "_errors",
    "Solution": "_solution",
    "Solver": "_solver",
    "SubgroupRegressor": "_estimators",
    "UnsupportedProblemError": "_errors",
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
