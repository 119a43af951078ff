"""The score that compares mixtures. Lower is better."""

import math

import numpy as np

from fusiontorch._selection.scalar.mixture import Mixture, information_at
from fusiontorch._selection.scalar.sample import Sample

# Twice the log prior odds against some groups rather than none, against each group beyond two,
# and against each optional feature. The first sets the balance between missed and false groups
# in small samples, which the accuracy benchmark measures on both sides.
_GROUPED_CHARGE, _GROUP_CHARGE, _OPTION_CHARGE = -2.0, 2.0, 3.0
# Laplace's approximation misses how far many slopes can bend few rows into clumps.
_CROWDING_CHARGE = 90.0


def bic(sample: Sample, mixture: Mixture) -> float:
    """−2·log of the mixture's marginal likelihood, by Laplace's approximation.

    This is the BIC with the terms kept that it drops as constant. They matter in small samples:
    a narrow spurious fit pins its parameters tightly, and the determinant charges it for that.
    """
    model, free = mixture.model(*sample.data), mixture.free()
    count, pseudo = mixture.n_groups, model.pseudo_rows

    prior_sd = np.where(model.ridge > 0, model.ridge, 1.0)[free] ** -0.5
    information = information_at(model, mixture.parameters.flat())[free][:, free]
    # Components that overlap have no information to first order, yet are pinned at the next.
    sizes = sample.weight @ model.posterior
    overlap = mixture.parameters.filled(0.0, centres=np.sqrt(sizes) / mixture.scales**2)
    information += np.diag(overlap[free])
    narrowing = np.linalg.slogdet(
        np.eye(len(prior_sd)) + information * np.outer(prior_sd, prior_sd)
    )
    dirichlet = math.lgamma(count * pseudo) - count * math.lgamma(pseudo)
    dirichlet += (count - 1) * math.log(2 * math.pi) / 2 + math.log(min(count, 2))  # either order

    picked_columns = len(mixture.gating) + len(mixture.spreading)
    n, p = sample.weight.sum(), sample.x.shape[1]
    charges = (
        _GROUPED_CHARGE * (count > 1)
        + _CROWDING_CHARGE * (count - 1) * math.sqrt(p) * (p / max(n - p, 1)) ** 2
        + _GROUP_CHARGE * max(count - 2, 0)
        + _OPTION_CHARGE * (mixture.skewed + mixture.own_spreads)
        + 2 * picked_columns * math.log(max(2, p))
    )
    return float(-2 * mixture.log_likelihood + narrowing[1] - 2 * dirichlet + charges)
