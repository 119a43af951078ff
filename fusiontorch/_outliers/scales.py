"""The multiscale score: how far a point stands out at the scale where it does most."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from fusiontorch._kernels import connectivity
from fusiontorch._outliers.space import Space
from fusiontorch._tuning import PLAIN

NEAR = 5  # neighbours; fewer would let a pair vouch for each other
WIDE = 0.1  # of the rows; a smaller clump is outlying as a whole
FLAGGED = 0.01  # of normal data, by the automatic threshold
_REFERENCE = 500  # rows that stand for all of them at the wide scale
_SIMULATED = 2000  # rows that set the threshold; about twenty lie beyond it
_CHANCE_RATIO = 1.2  # of two normal samples' spreads; a smaller one raises their false alarms


@dataclass(frozen=True)
class Scales:
    """The three measures of a point are its mean LoCO over k, and the logs of its mean distances to
    its `NEAR` nearest points and to the nearest `WIDE` share of the rows.
    """

    reference: np.ndarray  # some fitted points, which may repeat as their rows do
    floor: float  # added to each distance, so that zero has a logarithm
    centres: np.ndarray  # (3,)
    spreads: np.ndarray  # (3,)

    @classmethod
    def of(
        cls, space: Space, x: np.ndarray, by_k: np.ndarray, near: np.ndarray, copies: np.ndarray
    ) -> tuple[Self, np.ndarray]:
        """Also the points' standard measures, (points, 3). `copies` is the point of each row.

        `by_k` is their LoCO scores, and `near` is each point's mean distance to its nearest.
        """
        picks = np.linspace(0, len(copies) - 1, min(len(copies), _REFERENCE)).round().astype(int)
        blank = cls(np.sort(copies)[picks], 1e-3 * (near.mean() or 1.0), np.zeros(3), np.ones(3))
        own, parts, first = np.isin(np.arange(len(x)), blank.reference), [], 0
        for block in space.distances_to(x, blank.reference):
            parts.append(blank.wide(block, own[first : first + len(block)]))
            first += len(block)
        if not (wide := np.concatenate(parts)).all():  # a value fills a tenth of the rows
            blank = replace(blank, floor=max(blank.floor, _step(space, x, blank.reference)))
        raw = blank.measures(by_k, near, wide)
        # The lower half sets the units, since outliers may fill much of the upper one.
        # Copies count, but not so many that one point could fill a quartile.
        counts = np.bincount(copies).clip(max=math.ceil(FLAGGED * len(copies)))
        lower, centres = np.quantile(raw.repeat(counts, axis=0), [0.25, 0.5], axis=0)
        spreads = np.maximum((centres - lower) / special.ndtri(0.75), _least_spreads(x.shape[1]))
        return replace(blank, centres=centres, spreads=spreads), (raw - centres) / spreads

    @property
    def wide_count(self) -> int:
        """How many reference points are a point's wide neighbourhood."""
        return min(max(round(WIDE * len(self.reference)), NEAR), len(self.reference) - 1)

    def wide(self, distances: np.ndarray, own: np.ndarray | bool = False) -> np.ndarray:
        """From distances to the reference points. A point that is one of those skips its `own`."""
        nearest = np.partition(distances, self.wide_count, axis=1)[:, : self.wide_count + 1]
        return (nearest.sum(1) - np.where(own, 0.0, nearest[:, -1])) / self.wide_count

    def measures(self, by_k: np.ndarray, near: np.ndarray, wide: np.ndarray) -> np.ndarray:
        """In robust standard deviations, (points, 3)."""
        raw = np.column_stack([by_k.mean(1), *np.log(np.array([near, wide]) + self.floor)])
        return (raw - self.centres) / self.spreads


def _least_spreads(width: int) -> np.ndarray:
    """Just under those of random points that fill a box evenly.

    Rounded values lie on a lattice, where half the rows measure the same. By their own spread, each
    row at its edge would be an outlier.
    """
    near = max(0.5 / width, 0.01)
    return np.array([0.07, near, min(near, 0.1)])


def _step(space: Space, x: np.ndarray, reference: np.ndarray) -> float:
    """The least distance between unequal points. Copies may differ by that much before rounding."""
    distances = next(space.distances_to(x[reference], reference))
    apart = distances[distances > space.zero]
    return float(apart.min()) if apart.size else 0.0


def dimension_of(space: Space, x: np.ndarray, reference: np.ndarray) -> int:
    """That of the normal cloud whose distances vary as much as these."""
    distances = next(space.distances_to(x[reference], reference))
    logs = np.log(distances[distances > space.zero])
    options = np.arange(1, 101)
    halves = options / 2
    quartiles = np.log(special.gammaincinv(halves, 0.75) / special.gammaincinv(halves, 0.25)) / 2
    own = np.ptp(np.quantile(logs, [0.25, 0.75])) if len(logs) else 0.0
    return int(options[np.abs(quartiles - own).argmin()])


def threshold(n: int, dimension: int, ks: np.ndarray, spreads: np.ndarray) -> float:
    """The score that the share `FLAGGED` of the points pass, in normal clouds of about n.

    `spreads` are the data's own. Where one is clearly wider than a normal cloud's, as in skewed
    data, it shrinks every score. So it shrinks the clouds' too, down to a threshold of 3.
    """
    rng, size, scores = np.random.default_rng(0), min(n, max(_SIMULATED, 2 * ks[-1])), []
    for _ in range(min(-(-_SIMULATED // size), 20)):
        space = Space.of(x := rng.normal(size=(size, dimension)), "euclidean", {})
        network, nearest = space.network(x, ks, NEAR, None)
        by_k = connectivity.scores(network)
        own, measures = Scales.of(space, x, by_k, nearest.mean(1), np.arange(size))
        shrunk = measures * np.minimum(_CHANCE_RATIO * own.spreads / spreads, 1.0)
        scores.append([measures.max(1), shrunk.max(1)])
    usual, lower = np.quantile(np.hstack(scores), 1 - FLAGGED, axis=1)
    return float(max(lower, min(usual, PLAIN)))
