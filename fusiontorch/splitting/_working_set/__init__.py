"""Solve on the groups, check the whole problem, and split what fails."""

from fusiontorch.splitting._working_set.scheme import WorkingSet

__all__ = ["WorkingSet"]
