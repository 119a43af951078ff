"""Splitting schemes. One call is one iteration on an explicit state, and schemes nest."""

from fusiontorch.splitting._admm import ADMM
from fusiontorch.splitting._agglomeration import Agglomeration
from fusiontorch.splitting._ama import AMA
from fusiontorch.splitting._base import Progress, Scale, Scheme, State
from fusiontorch.splitting._continuation import Continuation
from fusiontorch.splitting._contraction import Contraction
from fusiontorch.splitting._dykstra import Dykstra
from fusiontorch.splitting._irls import IRLS
from fusiontorch.splitting._lla import LLA
from fusiontorch.splitting._proximal_gradient import ProximalGradient
from fusiontorch.splitting._sorted import Sorted
from fusiontorch.splitting._start import unfused
from fusiontorch.splitting._working_set import WorkingSet

__all__ = [
    "ADMM",
    "AMA",
    "IRLS",
    "LLA",
    "Agglomeration",
    "Continuation",
    "Contraction",
    "Dykstra",
    "Progress",
    "ProximalGradient",
    "Scale",
    "Scheme",
    "Sorted",
    "State",
    "WorkingSet",
    "unfused",
]
