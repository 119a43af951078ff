"""Losses that compare each row's linear predictor η with its response y."""

from fusiontorch._support.operator import Interval
from fusiontorch.losses._base import Loss
from fusiontorch.losses._gamma import Gamma
from fusiontorch.losses._huber import Huber
from fusiontorch.losses._l1 import L1
from fusiontorch.losses._logistic import Logistic
from fusiontorch.losses._poisson import Poisson
from fusiontorch.losses._quantile import Quantile
from fusiontorch.losses._squared import Squared
from fusiontorch.losses._tukey import Tukey

__all__ = [
    "L1",
    "Gamma",
    "Huber",
    "Interval",
    "Logistic",
    "Loss",
    "Poisson",
    "Quantile",
    "Squared",
    "Tukey",
]
