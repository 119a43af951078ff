"""The uncertainty of a mixture's coefficients, and the ties among them that it cannot rule out."""

import itertools
import math
from dataclasses import replace

import numpy as np

from fusiontorch._selection.table import Table
from fusiontorch._selection.vector.mixture import Mixture, normal_equations

_FIELDS = ("theta", "beta", "scatter", "volumes", "gate")
_NUDGE = 1e-5


def covariance(table: Table, mixture: Mixture, sample: Table) -> np.ndarray:
    """That of Θ and then B, flattened, allowing for the unknown memberships.

    The slower EM converges along a direction, the more of the information there is missing. So
    the covariance with known groups is inflated by (I − J)⁻¹, where J is the Jacobian of one EM
    step, for which a `sample` of the table is enough. The tail is held fixed: by symmetry it says
    little about a location.
    """
    rows, (count, d, q) = table.rows, mixture.theta.shape
    expected = mixture.expect(rows)
    weights = (expected.memberships * rows.weight / mixture.volumes[:, None])[:, :, None]
    inverse = np.linalg.inv(normal_equations(rows, weights * expected.precisions)[0])
    scatter = mixture.noise / mixture.volumes[:, None, None]
    owners = np.r_[np.repeat(np.arange(count), d), np.zeros(len(mixture.beta), int)]
    blocks = np.broadcast_to(inverse, (q, *inverse.shape[1:]))
    known = np.einsum("jab,ajl->ajbl", blocks, scatter[owners]).reshape(len(owners) * q, -1)

    # In units of the noise, so that one nudge suits a tight fit and a loose one.
    flat, spread = _flatten(mixture), math.sqrt(np.linalg.eigvalsh(scatter).min())
    powers = np.repeat([1, 1, 2, 0, 0], [getattr(mixture, name).size for name in _FIELDS])
    units = spread**powers
    base = _em_step(sample, mixture, flat)
    steps = (_em_step(sample, mixture, flat + nudge) for nudge in np.diag(_NUDGE * units))
    jacobian = np.column_stack([(step - base) / units / _NUDGE for step in steps])
    inflation = np.linalg.pinv(np.eye(len(flat)) - jacobian)[: len(known), : len(known)]
    values, vectors = np.linalg.eigh((inflation @ known + known @ inflation.T) / 2)
    n = rows.weight.sum()
    return (vectors * np.abs(values)) @ vectors.T * n / max(1.0, n - len(owners))


def tie_components(
    mixture: Mixture, covariance: np.ndarray, n: float
) -> tuple[Mixture, np.ndarray]:
    """Make single entries of Θ equal between groups, as long as the BIC gains by it.

    This is component-wise fusion for a refined mixture. Each tie conditions the normal
    approximation on one difference being zero. Two groups keep at least one difference.
    """
    count, width = len(mixture.theta), mixture.theta[0].size
    values = np.r_[mixture.theta.ravel(), mixture.beta.ravel()]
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
            (a, b): (values[a] - values[b]) ** 2 / (v + 1e-300) for (a, b), v in variances.items()
        }
        if not costs or min(costs.values()) > math.log(n):
            break
        a, b = min(costs, key=costs.__getitem__)
        link = covariance[a] - covariance[b]
        values = values - link * (values[a] - values[b]) / variances[a, b]
        covariance = covariance - np.outer(link, link) / variances[a, b]
        names[names == b] = a
    theta, beta = values[names].reshape(mixture.theta.shape), values[names.size :]
    return replace(mixture, theta=theta, beta=beta.reshape(mixture.beta.shape)), covariance


def _flatten(mixture: Mixture) -> np.ndarray:
    return np.concatenate([getattr(mixture, name).ravel() for name in _FIELDS])


def _em_step(table: Table, like: Mixture, flat: np.ndarray) -> np.ndarray:
    shapes = [getattr(like, name).shape for name in _FIELDS]
    parts = np.split(flat, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    mixture = replace(like, **dict(zip(_FIELDS, map(np.reshape, parts, shapes), strict=True)))  # type: ignore[arg-type]
    return _flatten(mixture.maximised(table, *mixture.expect(table.rows)[:2])[0])
