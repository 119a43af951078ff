"""The laws of a response, one to a file. `base.Family` says what a new one needs."""

from fusiontorch._mixture.families.base import Family
from fusiontorch._mixture.families.beta_binomial import BetaBinomial
from fusiontorch._mixture.families.binomial import Binomial
from fusiontorch._mixture.families.correlated_t import CorrelatedT, OwnCorrelatedT
from fusiontorch._mixture.families.gamma import Gamma
from fusiontorch._mixture.families.negative_binomial import NegativeBinomial
from fusiontorch._mixture.families.normal import Normal
from fusiontorch._mixture.families.poisson import Poisson
from fusiontorch._mixture.families.skewed_t import SkewedT
from fusiontorch._mixture.families.student_t import StudentT
from fusiontorch._mixture.families.unit_t import UnitT

# Under the names that saved models use.
FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (
        *(Normal, StudentT, SkewedT, UnitT, CorrelatedT, OwnCorrelatedT),
        *(Binomial, BetaBinomial, Poisson, NegativeBinomial, Gamma),
    )
}

__all__ = [
    "FAMILIES",
    "BetaBinomial",
    "Binomial",
    "CorrelatedT",
    "Family",
    "Gamma",
    "NegativeBinomial",
    "Normal",
    "OwnCorrelatedT",
    "Poisson",
    "SkewedT",
    "StudentT",
    "UnitT",
]
