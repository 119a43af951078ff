"""Run a solve under a Lightning `Trainer`, on one device or with its edges spread over many."""

from fusiontorch.lightning._module import SolveModule
from fusiontorch.lightning._strategy import EdgeParallel

__all__ = ["EdgeParallel", "SolveModule"]
