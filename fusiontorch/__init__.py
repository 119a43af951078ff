"""Find hidden subgroups by pairwise fusion, in PyTorch.

Names load on first use, so that ``fusiontorch --help`` does not wait for torch.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from fusiontorch._state import old_modules as _old_modules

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
    from fusiontorch._estimators import (
        HSA,
        FusionClustering,
        GraphRegressor,
        OutlierShiftRegressor,
        StructuralHSA,
        SubgroupRegressor,
        candidate_pool,
    )
    from fusiontorch._outliers import LoCO
    from fusiontorch._solve.path import Path
    from fusiontorch._solve.problem import Problem
    from fusiontorch._solve.solution import Check, Solution
    from fusiontorch._solve.solver import Solver
    from fusiontorch._storage import load, save
    from fusiontorch._support.errors import ProblemTooLargeError, UnsupportedProblemError
    from fusiontorch._support.warnings import ConvergenceWarning

__version__ = "0.1.0"

_old_modules.install()

__all__ = [
    "HSA",
    "Check",
    "ConvergenceWarning",
    "FusionClustering",
    "GraphRegressor",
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
    "Check": "_solve.solution",
    "ConvergenceWarning": "_support.warnings",
    "FusionClustering": "_estimators",
    "GraphRegressor": "_estimators",
    "HSA": "_estimators",
    "LoCO": "_outliers",
    "OutlierShiftRegressor": "_estimators",
    "Path": "_solve.path",
    "Problem": "_solve.problem",
    "ProblemTooLargeError": "_support.errors",
    "Solution": "_solve.solution",
    "Solver": "_solve.solver",
    "StructuralHSA": "_estimators",
    "SubgroupRegressor": "_estimators",
    "UnsupportedProblemError": "_support.errors",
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
