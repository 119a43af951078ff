"""The one score by which mixtures are compared. Lower is better."""

import math

import numpy as np

from fusiontorch._mixture.expectation import Expectation
from fusiontorch._tuning import EVEN_GROUPS, FURTHER_GROUP


def criterion(here: Expectation) -> float:
    """About −2·log of the mixture's posterior probability.

    It is the BIC, but that the coefficients and the shares are charged by Laplace's approximation.
    That matters in small samples: a narrow spurious fit pins its coefficients tightly, and pays
    for it.
    """
    form, rows = here.form, here.rows
    n, later = rows.unit_weight.sum(), form.n_groups - 1
    coefficients = form.vector.coefficient_basis.shape[1] * form.q
    others = len(form.vector.free) - coefficients - later - form.own_scales
    on_shares = later * math.log(n / (2 * math.pi)) + np.log(here.mean_shares).sum()
    charges = coefficient_charge(here) + on_shares + others * math.log(n)
    grouping = FURTHER_GROUP * max(later - 1, 0) + leniency(here)
    if form.family.discrete:  # which has no scale to narrow, and no valleys to hold groups back
        charges, grouping = (coefficients + later + others) * math.log(n), 0.0
    # The approximation misses how far many parameters can bend few rows.
    values = rows.weight.sum() * (form.q + len(form.levels))
    crowding = values / max(values - len(form.vector.free), 1.0)
    of_structure = rows.structure.shape[1]
    picked = sum(term[0] >= of_structure for term in form.gating) + len(form.spreading)
    picking = 2 * picked * math.log(max(2, len(rows.variables)))
    return float(-2 * here.value + charges * crowding + picking + grouping + _unit_odds(here))


def coefficient_charge(here: Expectation) -> float:
    """Twice the log of how far the rows narrow Θ and B, from a prior of one standard unit."""
    basis = here.form.vector.coefficient_basis
    gram = basis.T @ here.known_gram @ basis
    return here.form.q * float(np.linalg.slogdet(np.eye(basis.shape[1]) + gram)[1].mean())


def leniency(here: Expectation) -> float:
    """For groups of like size with one coefficient each, if they are far enough apart to dip."""
    form, mixture = here.form, here.mixture
    if (
        form.n_groups == 1
        or form.d * form.q > 1
        or form.family.discrete
        or here.rows.unit is not None
    ):
        return 0.0
    nearest = np.diff(np.sort(mixture.parts.theta.ravel())).min() / mixture.scales.mean()
    apart = min(max(nearest - 1, 0.0), 1.0)
    sharpness = min(here.rows.weight.sum() / 100, 1.0)  # of the valleys' test, on so few rows
    return EVEN_GROUPS * (1 + math.log(form.n_groups - 1)) * here.evenness * apart * sharpness


def _unit_odds(here: Expectation) -> float:
    """What groups of units gain or lose against units that differ smoothly.

    Random effects take one parameter where groups take several, so groups of like size that are
    well apart are let off some. But groups can narrow a few units' effects by chance, and AICc's
    term charges for that.
    """
    form, theta, sizes = here.form, here.mixture.parts.theta, here.unit_counts.sum(1)
    if form.n_groups == 1 or here.rows.unit is None:
        return 0.0
    n, count, d, random = sizes.sum(), form.n_groups, form.d, form.n_effects - form.fixed
    means = count * (random + form.own_scales) * bool(random)
    charge = 2 * means * (means + 1) / max(n - means - 1, 1.0)
    if form.factors:
        return charge
    own = here.known_gram[:, : count * d, : count * d].reshape(-1, count, d, count, d)
    gaps = (theta[:, None] - theta)[np.triu_indices(count, 1)]
    nearest = np.einsum("gqa,qkakb,gqb->g", gaps, own, gaps).min() / n  # in a unit's own errors
    apart = min(max(math.sqrt(max(nearest, 0.0)) - 2, 0.0), 1.0)
    return charge + EVEN_GROUPS * min(count - 1, 2) / 2 * here.evenness * apart * min(n / 100, 1.0)
