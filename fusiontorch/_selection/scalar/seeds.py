"""Turning the partitions on a path into mixtures to refine."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from sklearn.cluster import KMeans

from fusiontorch._path import Path
from fusiontorch._selection.partitions import TINY_SHARE, partitions_on
from fusiontorch._selection.scalar.mixture import Mixture
from fusiontorch._selection.scalar.sample import Sample
from fusiontorch._selection.shares import most_related

_PLAINLY = 4.0  # a z-score
_FEWEST_FAR = 10  # rows, in which to look for a rare group


def seeds_on(sample: Sample, path: Path, max_groups: int) -> dict[int, Mixture]:
    """A seed for each number of sizeable groups on the path."""
    return {
        count: _around(sample, members, solution.beta.numpy().ravel())
        for count, (members, solution) in partitions_on(path, max_groups).items()
    }


def neighbours(sample: Sample, mixture: Mixture) -> Iterator[Mixture]:
    """Seeds with one group fewer and one more: a path can step over the right number."""
    slopes, centres = mixture.parameters.slopes, mixture.parameters.centres
    residual = sample.y - sample.x @ slopes
    count = mixture.n_groups
    posterior = mixture.posterior(sample.x, sample.y)
    sizes = posterior.sum(0) + 1e-3
    if count > 2:
        order = np.argsort(centres)
        centres, sizes = centres[order], sizes[order]
        cost = np.diff(centres) ** 2 / (1 / sizes[:-1] + 1 / sizes[1:])
        k = int(cost.argmin())
        merged = np.average(centres[k : k + 2], weights=sizes[k : k + 2])
        fewer = np.r_[centres[:k], merged, centres[k + 2 :]]
        yield Mixture.around(
            sample, slopes, fewer, np.r_[sizes[:k], sizes[k : k + 2].sum(), sizes[k + 2 :]]
        )
    yield evenly_spread(sample, slopes, count + 1)
    # A group too small for the path shows as the rows that the others explain worst.
    ranked = residual[np.argsort(np.abs(residual[:, None] - centres).min(1))]
    largest = max(3, round(TINY_SHARE * sample.n))
    for size in (largest, *(largest // k for k in (4, 16, 64) if largest // k >= _FEWEST_FAR)):
        worst, half = np.sort(ranked[-size:]), size // 2
        densest = worst[int((worst[half:] - worst[: size - half]).argmin()) + half // 2]
        if np.abs(densest - centres).min() > 4 * mixture.scales.max():
            yield Mixture.around(sample, slopes, np.r_[centres, densest], np.r_[sizes, half])
            return


def gated(sample: Sample, seed: Mixture) -> Iterator[Mixture]:
    """The seed with shares that follow a column, if its groups plainly differ in one.

    With constant shares, refinement can slide from such groups back to the pooled slope.
    """
    posterior = seed.posterior(sample.x, sample.y) + 1e-9
    column = most_related(sample.x, sample.weight, posterior, used=(), needed=_PLAINLY)
    if column is None:
        return
    x = sample.x[:, column]
    means = x @ posterior / posterior.sum(0)
    variance = max(np.mean((posterior * (x[:, None] - means) ** 2).sum(1)), 0.1)
    # The logistic model that linear discriminant analysis implies.
    gate, odds = means / variance, seed.parameters.odds - means**2 / (2 * variance)
    yield replace(
        seed.changed(gate=(gate - gate[0])[:, None], odds=odds - odds[0]), gating=(column,)
    )


def evenly_spread(sample: Sample, slopes: np.ndarray, count: int) -> Mixture:
    """The seed whose groups are equal slices of the residuals."""
    centres = np.quantile(sample.y - sample.x @ slopes, (np.arange(count) + 0.5) / count)
    return Mixture.around(sample, slopes, centres, np.ones(count))


def nearest_centres(sample: Sample, slopes: np.ndarray, count: int) -> Mixture:
    """Groups by k-means on the residuals, as a mixture that gives each row the nearest."""
    residual = sample.y - sample.x @ slopes
    distinct = len(np.unique(residual.round(7)))
    if distinct < count:
        raise ValueError(
            f"n_groups={count} is too many: after the covariates, y takes only {distinct} distinct "
            "value(s). Lower n_groups, or leave it out."
        )
    centres = KMeans(count, n_init=5, random_state=0).fit(residual[:, None]).cluster_centers_
    return Mixture.around(sample, slopes, np.sort(centres.ravel()), np.ones(count))


def _around(sample: Sample, members: np.ndarray, slopes: np.ndarray) -> Mixture:
    """Fusion shrinks the groups towards each other, so their centres are estimated afresh."""
    residual = sample.y - sample.x @ slopes
    centres = np.array([np.median(residual[member]) for member in members.T])
    return Mixture.around(sample, slopes, centres, members.sum(0))
