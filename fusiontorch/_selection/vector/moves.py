"""Memberships (K, n) with one group more or one fewer: a path can step over the right number."""

from collections.abc import Iterator

import numpy as np

from fusiontorch._selection.table import SMALLEST_GROUP, Rows
from fusiontorch._selection.vector.mixture import Mixture
from fusiontorch._selection.vector.starts import whitening

_GROUPS_TO_SPLIT = 3
_TRIAL_PLANES = 200
_PLANE_SHARE = 0.3  # of a group's rows, that a plane through a few of them must pass near
_WORST_SHARE = 0.05


def merges(rows: Rows, mixture: Mixture) -> Iterator[np.ndarray]:
    """Join the two groups that overlap most; and drop the smallest."""
    members = mixture.expect(rows).memberships
    count, overlap = len(members), members @ members.T + 1e-12
    lengths = np.sqrt(overlap.diagonal())
    keep, drop = divmod(int(np.triu(overlap / np.outer(lengths, lengths), 1).argmax()), count)
    if count > 2:
        yield np.delete(members + np.outer(np.arange(count) == keep, members[drop]), drop, axis=0)
        yield np.delete(members, members.sum(1).argmin(), axis=0)


def splits(rows: Rows, mixture: Mixture, rng: np.random.RandomState) -> Iterator[np.ndarray]:
    """Halve the groups that look most like two; and give the worst-fitted rows their own."""
    expected, residuals = mixture.expect(rows), mixture.residuals(rows)
    members = expected.memberships
    weights = members * rows.weight * np.minimum(expected.precisions.min(2), 1.0)
    options = [
        (k, *option)
        for k in np.flatnonzero(members.sum(1) >= 2 * (rows.z.shape[1] + 2)).tolist()
        for option in _halves(rows, residuals[k], weights[k], rng)
    ]
    flatness = {k: min(value for g, value, _ in options if g == k) for k, *_ in options}
    flattest = sorted(flatness, key=flatness.__getitem__)[:_GROUPS_TO_SPLIT]
    for k, _, side in options:
        if k in flattest:
            yield _with_group(members, members[k] * side, k)
    if rows.z.shape[1] == 1 and len(members[0]) > 4 * SMALLEST_GROUP:
        yield _with_group(members, _worst_clump(residuals[0], expected.log_densities))


def _with_group(members: np.ndarray, new: np.ndarray, source: int | None = None) -> np.ndarray:
    taken = members * new if source is None else np.outer(np.arange(len(members)) == source, new)
    return np.vstack([members - taken, new])


def _halves(
    rows: Rows, residual: np.ndarray, weight: np.ndarray, rng: np.random.RandomState
) -> Iterator[tuple[float, np.ndarray]]:
    """Ways to cut one group, each with the kurtosis across the cut."""
    weight, q = weight / (weight.sum() + 1e-300), residual.shape[1]
    scatter = (weight * residual.T) @ residual
    cuts = [residual @ np.linalg.eigh(scatter)[1][:, -1]]
    if 1 < q < len(weight) / 4:  # two groups show as the direction with the lightest tails
        white = residual @ whitening(scatter)
        fourth = (weight * np.minimum(np.square(white).sum(1), 4 * q) * white.T) @ white
        cuts.append(white @ np.linalg.eigh(fourth)[1][:, 0])
    kurtoses = [weight @ cut**4 / (weight @ cut**2 + 1e-100) ** 2 for cut in cuts]
    yield from zip(kurtoses, (cut > 0 for cut in cuts), strict=True)
    if rows.z.shape[1] > 1:
        # Planes that cross lie above each other on opposite sides.
        centred = rows.z[:, 1:] - weight @ rows.z[:, 1:]
        widening = (weight * (cuts[0] ** 2 - weight @ cuts[0] ** 2) * centred.T) @ centred
        yield kurtoses[0], cuts[0] * (centred @ np.linalg.eigh(widening)[1][:, -1]) > 0
        yield kurtoses[0], _near_a_plane(rows.z, residual, weight, rng)


def _near_a_plane(
    z: np.ndarray, residual: np.ndarray, weight: np.ndarray, rng: np.random.RandomState
) -> np.ndarray:
    """The rows near the best of many planes, each through as few rows as fix it."""
    d, own = z.shape[1], np.flatnonzero(weight >= 0.2 * weight.max())
    picks = rng.choice(own, (_TRIAL_PLANES, d))
    planes = np.linalg.pinv(z[picks]) @ residual[picks]
    judges = own[:: 1 + len(own) // 500]
    gaps = np.sort(np.square(residual[judges] - z[judges] @ planes).sum(2), axis=1)
    reach = gaps[:, min(len(judges) - 1, d + int(_PLANE_SHARE * len(judges)))]
    return np.square(residual - z @ planes[reach.argmin()]).sum(1) <= 2 * reach.min()


def _worst_clump(points: np.ndarray, log_densities: np.ndarray) -> np.ndarray:
    """The tightest handful among the rows that the groups explain worst."""
    count = int(np.clip(_WORST_SHARE * len(points), 2 * SMALLEST_GROUP, 200))
    worst = log_densities.argsort()[:count]
    gaps = np.square(points[worst, None] - points[worst]).sum(2)
    centre = np.sort(gaps, axis=1)[:, SMALLEST_GROUP].argmin()
    return np.isin(np.arange(len(points)), worst[gaps[centre].argsort()[: SMALLEST_GROUP + 1]])
