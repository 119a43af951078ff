"""Refining partitions into mixtures of GLMs, and choosing among them."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from fusiontorch._selection.hsa.mixture import Mixture, gate_terms, hardened, refine
from fusiontorch._selection.table import Rows

MAX_GROUPS = 8

_GLANCE, _FINALISTS = 3, 2  # iterations after which seeds are compared, and how many go on
_GATE_CHARGE = 6.0  # twice the log prior odds against the structure mattering at all
_TRIMMING = 0.05  # the share of the rows that a regime should have
_MOST_FOR_SQUARES = 4  # columns of the structure


def bic(rows: Rows, mixture: Mixture) -> float:
    """Lower is better."""
    charges = mixture.n_parameters * math.log(rows.weight.sum()) + _GATE_CHARGE * (
        mixture.degree > 0
    )
    return -2 * mixture.log_likelihood + charges


class Search:
    """The best mixture of each size, from given partitions and from splitting a smaller one."""

    def __init__(self, rows: Rows, family_name: str, thresholds: bool = False) -> None:
        self.rows, self.family_name = rows, family_name
        width = rows.structure.shape[1]
        self.degrees = [1, 0, 2][: 3 if width <= _MOST_FOR_SQUARES else 2] if width else [0]
        self.thresholds = thresholds
        if thresholds:
            self.degrees = [1]
        alone = Mixture.around(rows, family_name, np.ones((1, len(rows.y))), 0)
        self.best = {1: refine(rows, alone)}

    def run(self, partitions: dict[int, np.ndarray], wanted: int | None) -> Mixture:
        """Grow to the wanted size, or until a size is no gain. Partitions are masks (n, K)."""
        n, d = self.rows.z.shape
        for count in range(2, (wanted or min(MAX_GROUPS, n // (2 * d + 2))) + 1):
            given = [(partitions[count].T, self.degrees[0])] if count in partitions else []
            found = self._best_of([*given, *self._splits(self.best[count - 1])])
            if found is None or not (wanted or _stands_alone(self.rows, found)):
                break
            self.best[count] = found
            if not wanted and bic(self.rows, found) > bic(self.rows, self.best[count - 1]):
                break
        if wanted:
            return self.best[max(self.best)]
        return min(self.best.values(), key=lambda mixture: bic(self.rows, mixture))

    def _best_of(self, seeds: Iterable[tuple[np.ndarray, int]]) -> Mixture | None:
        rows = self.rows
        fewest = max(rows.z.shape[1] + 2, _TRIMMING * len(rows.y) * self.thresholds)

        def rank(mixture: Mixture) -> tuple[bool, float]:
            return _smallest(rows, mixture) < fewest, bic(rows, mixture)

        def finished(mixture: Mixture) -> Mixture:
            return (
                hardened(rows, refine(rows, mixture)) if self.thresholds else refine(rows, mixture)
            )

        starts = (Mixture.around(rows, self.family_name, *seed, self.thresholds) for seed in seeds)
        glances = sorted((refine(rows, start, _GLANCE) for start in starts), key=rank)
        best = min(map(finished, glances[:_FINALISTS]), key=rank)
        others = (best.with_gate(rows, degree) for degree in self.degrees if degree != best.degree)
        best = min([best, *map(finished, others)], key=rank)
        if best.family.has_scale:
            best = min(best, finished(replace(best, own_dispersions=True)), key=rank)
        return best if _smallest(rows, best) else None

    def _splits(self, mixture: Mixture) -> Iterator[tuple[np.ndarray, int]]:
        """Halve each group by its residuals, and by where in the structure its fit drifts."""
        rows, members = self.rows, mixture.expect(self.rows)[0]
        slopes, curvatures = mixture.family.working(
            rows.y[:, 0], mixture.predictors(rows), mixture.dispersions
        )
        for k, weight in enumerate(members * rows.weight):
            scores = whitened_scores(rows.z, slopes[k], weight * curvatures[k])
            cuts = [
                (cut > 0, min(self.degrees)) for cut in _residual_cuts(scores, slopes[k], weight)
            ]
            for degree in filter(None, self.degrees):
                drifts = _drifts(scores, gate_terms(rows.structure, degree), weight)
                cuts += [(side, degree) for side in drifts]
            for side, degree in cuts:
                split = np.vstack([members, members[k] * side])
                split[k] -= split[-1]
                yield split, degree


def whitened_scores(z: np.ndarray, slope: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """Each row's pull on Θ (n, d), in coordinates where the information is the identity."""
    values, vectors = np.linalg.eigh((curvature * z.T) @ z)
    return slope[:, None] * (z @ vectors / np.sqrt(np.maximum(values, 1e-10 * values[-1] + 1e-100)))


def _residual_cuts(scores: np.ndarray, slope: np.ndarray, weight: np.ndarray) -> list[np.ndarray]:
    """Above and below the fit; and for and against the direction in which the rows pull hardest."""
    widest = np.linalg.eigh((weight * scores.T) @ scores)[1][:, ::-1]
    return [slope, *(scores @ widest[:, :2]).T][: 1 if scores.shape[1] == 1 else 3]


def _drifts(scores: np.ndarray, terms: np.ndarray, weight: np.ndarray) -> Iterator[np.ndarray]:
    """Cut where the running sum of the scores peaks, along the terms' most telling combinations."""
    root = np.sqrt(weight)[:, None]
    centred = terms - np.average(terms, 0, weight + 1e-300)
    fitted = centred @ np.linalg.lstsq(root * centred, root * scores, rcond=1e-8)[0]
    for direction in np.linalg.svd(root * fitted, full_matrices=False)[2][: min(2, terms.shape[1])]:
        position = fitted @ direction
        order = position.argsort()
        before = weight[order].cumsum() / (weight.sum() + 1e-300)
        drift = np.square((weight[:, None] * scores)[order].cumsum(0)).sum(1)
        yield position > position[order[(drift / (before * (1 - before) + 0.05)).argmax()]]


def _stands_alone(rows: Rows, mixture: Mixture) -> bool:
    """Whether every group has rows to spare. A Gaussian one must also lead in some region of the
    structure, or it may be no more than the tails of the others.
    """
    if mixture.family_name == "gaussian" and mixture.degree:
        leaders = np.unique(mixture.shares(rows).argmax(1))
        if len(leaders) < mixture.n_groups:
            return False
    return _smallest(rows, mixture) >= rows.z.shape[1] + 2


def _smallest(rows: Rows, mixture: Mixture) -> int:
    return int(np.bincount(mixture.memberships(rows).argmax(1), minlength=mixture.n_groups).min())
