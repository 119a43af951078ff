"""The uncertainty of a mixture's coefficients, which allows for not knowing the rows' groups."""

import itertools
import math

import numpy as np

from fusiontorch._data.table import Table
from fusiontorch._mixture.climb import limits, stiffness
from fusiontorch._mixture.expectation import Expectation
from fusiontorch._mixture.mixture import Mixture
from fusiontorch._tuning import DOUBT_COST, HANDFUL

FEW_UNITS = 2 * HANDFUL  # below which errors that are clustered by unit are unsteady


def covariance_of(table: Table, mixture: Mixture) -> np.ndarray:
    """That of Θ and then B, flattened, from the observed information at the mixture's maximum.

    It is widened for the degrees of freedom that the fit uses. Those are more than its parameters,
    since each of them can also push doubtful rows to whichever side suits it.
    """
    here, vector, values = Expectation(mixture, table.rows), mixture.form.vector, mixture.values
    (low, high), gradient = limits(table, mixture), here.gradient()
    # Each column moves one parameter, by about as much as one row would notice.
    moves = vector.basis[:, ((low < values) & (values < high))[vector.free]]
    moves = moves / np.sqrt(stiffness(here) + 1e-100)[:, None]
    here = Expectation(mixture, table.rows)  # which frees its arrays for the others'
    nudged = [Mixture(mixture.form, values + 1e-5 * move) for move in moves.T]
    drops = np.array([gradient - Expectation(other, table.rows).gradient() for other in nudged])
    sizes, directions = np.linalg.eigh((drops @ moves + (drops @ moves).T) / 2e-5)
    # A direction without curvature gets a huge variance, not a negative one.
    root = directions / np.sqrt(np.maximum(np.abs(sizes), 1e-12))
    effects = np.array([_reported(other) - _reported(mixture) for other in nudged]).T / 1e-5
    covariance = (effects @ root) @ (effects @ root).T
    if table.rows.unit is not None:
        covariance = _by_units(here, effects @ root @ root.T @ moves.T, covariance)
    doubt = 1 - float(here.memberships.max(0).mean())  # the share of rows that are misplaced
    n, used = table.size * mixture.form.q, len(sizes) * (1 + min(DOUBT_COST * doubt, 3.0))
    return covariance * n / max(n - used, n / 4)


def _by_units(here: Expectation, influence: np.ndarray, modelled: np.ndarray) -> np.ndarray:
    """The sandwich, which holds for any dependence within units.

    From few units it is unsteady, so no error is then less than the model's own.
    """
    sizes = np.maximum(here.unit_counts.sum(1), 2.0)
    unbiased = np.sqrt(sizes / (sizes - 1))[here.unit_counts.argmax(0)]
    pulls = influence @ (here.unit_scores() * unbiased)
    sandwich = pulls @ pulls.T
    if sizes.min() >= FEW_UNITS:
        return sandwich
    if here.rows.n_units <= len(sandwich):  # it is singular
        sandwich, modelled = modelled, sandwich
    ratios = modelled.diagonal() / (sandwich.diagonal() + 1e-300)
    widening = np.sqrt(np.maximum(ratios, 1.0))
    return sandwich * np.outer(widening, widening)


def tie_components(
    mixture: Mixture, covariance: np.ndarray, n: float
) -> tuple[Mixture, np.ndarray]:
    """Make single entries of Θ equal between groups, as long as the BIC gains by it.

    This is component-wise fusion for a refined mixture. Each tie conditions the normal
    approximation on one difference being zero. Two groups keep at least one difference.
    """
    count, width, values = mixture.n_groups, mixture.theta[0].size, _reported(mixture)
    names = np.arange(count * width).reshape(count, width)  # tied entries share a name
    while True:
        apart = {
            (names[k, c], names[h, c])
            for k, h in itertools.combinations(range(count), 2)
            for c in np.flatnonzero(names[k] != names[h])
            if (names[k] != names[h]).sum() > 1
        }
        variances = {
            (a, b): covariance[a, a] + covariance[b, b] - 2 * covariance[a, b] for a, b in apart
        }
        costs = {
            (a, b): (values[a] - values[b]) ** 2 / v for (a, b), v in variances.items() if v > 0
        }
        if not costs or min(costs.values()) > math.log(n):
            break
        a, b = min(costs, key=costs.__getitem__)
        link = covariance[a] - covariance[b]
        values = values - link * (values[a] - values[b]) / variances[a, b]
        covariance = covariance - np.outer(link, link) / variances[a, b]
        names[names == b] = a
    theta = values[names].reshape(mixture.theta.shape).transpose(0, 2, 1)
    theta = theta - (mixture.theta.transpose(0, 2, 1) - mixture.parts.theta)  # from the medians
    return mixture.but(
        theta=theta, beta=values[names.size :].reshape(mixture.beta.shape).T
    ), covariance


def _reported(mixture: Mixture) -> np.ndarray:
    return np.r_[mixture.theta.ravel(), mixture.beta.ravel()]
