"""Refining the paths' partitions into mixtures, and choosing among them."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fusiontorch._path import Path
from fusiontorch._selection import notes
from fusiontorch._selection.scalar import rivals, seeds, valleys
from fusiontorch._selection.scalar.criteria import bic
from fusiontorch._selection.scalar.mixture import Mixture, refine
from fusiontorch._selection.scalar.options import elaborate
from fusiontorch._selection.scalar.sample import Sample
from fusiontorch._selection.table import SMALLEST_GROUP
from fusiontorch._selection.valleys import required_evidence

_MAX_GROUPS = 15
_FINALISTS = 3  # plain mixtures that go on to try the optional features
_PLAIN_VALLEY = 2.5  # a z-score that no flat-topped noise produces


class Candidate(NamedTuple):
    """A refined mixture, and the path from which it grew."""

    mixture: Mixture
    path: Path
    bic: float
    valley: float  # the z-score of its shallowest valley
    smallest: int  # the fewest rows that any group wins

    @property
    def n_groups(self) -> int:
        """The number of groups."""
        return self.mixture.n_groups


def refined_candidates(
    whole: Sample, sample: Sample, paths: list[Path], n_groups: int | None
) -> list[Candidate]:
    """The distinct mixtures that grow from the paths, best first; with `n_groups`, of that size.

    The paths ran on `whole`, and `sample` is its `for_search` form.
    """
    most = _most_groups(sample) if n_groups is None else n_groups + (n_groups > 1)
    pool, pooled = _Pool(sample), np.zeros(sample.x.shape[1])
    pool.add((seeds.evenly_spread(sample, pooled, k) for k in range(1, min(3, most) + 1)), paths[0])
    for path in paths:
        on_path = seeds.seeds_on(whole, path, most)
        pool.add(on_path.values(), path)
        for count in sorted(on_path)[:_FINALISTS]:
            pool.add(seeds.gated(sample, on_path[count]), path)
        if path is not paths[0] and most > 1:
            halves = seeds.evenly_spread(sample, path[0].beta.numpy().ravel(), 2)
            pool.add(seeds.gated(sample, halves), path)
        if n_groups is not None:
            slopes = path[0].beta.numpy().ravel()
            pool.add([seeds.evenly_spread(sample, slopes, n_groups)], path)
    return _completed(pool, most, n_groups)


def leaders(sample: Sample, candidates: list[Candidate], n_groups: int | None) -> list[Candidate]:
    """One group, the best candidate, and the one that is chosen, each without its options."""
    chosen = candidates[0] if n_groups else choose(sample, candidates)[0]
    plain = [c for c in candidates if c.mixture.is_plain]
    counts = dict.fromkeys([n_groups or 1, candidates[0].n_groups, chosen.n_groups])
    return [*(c for k in counts for c in [c for c in plain if c.n_groups == k][:1]), chosen]


def second_look(sample: Sample, leaders: list[Candidate], n_groups: int | None) -> list[Candidate]:
    """The candidates that grow from `leaders` on more rows, where fainter groups can show."""
    pool = _Pool(sample)
    for leader in leaders:
        pool.add([leader.mixture], leader.path)
    return _completed(pool, n_groups or _most_groups(sample), n_groups)


def _completed(pool: "_Pool", most: int, n_groups: int | None) -> list[Candidate]:
    """With the leaders' neighbours, and the finalists' optional features."""
    sample = pool.sample
    while leader := pool.next_leader():
        nearby = seeds.neighbours(sample, leader.mixture)
        pool.add((seed for seed in nearby if seed.n_groups <= most), leader.path)

    eligible = [c for c in pool.ranked() if n_groups in (None, c.n_groups)]
    fewest = SMALLEST_GROUP if n_groups is None else 1
    several = [c for c in eligible if c.n_groups > 1 and c.smallest >= fewest]
    # Groups that differ in spread or in x may show their valley only once that is modelled.
    finalists = several[:1] + [c for c in several[1:] if c.valley > -math.inf][: _FINALISTS - 1]
    # Skewed groups with plain valleys score badly until their skew is modelled.
    plain = [c for c in several if c.valley > _PLAIN_VALLEY][:_FINALISTS]
    single = [c for c in eligible if c.n_groups == 1]
    for candidate in {id(c): c for c in single + finalists + plain}.values():
        richer = elaborate(sample, candidate.mixture)[1:]
        eligible += [_assess(sample, mixture, candidate.path) for mixture in richer]
    return sorted(eligible, key=lambda c: c.bic)


def choose(sample: Sample, candidates: list[Candidate]) -> tuple[Candidate, tuple[str, ...]]:
    """The best candidate that is really grouped, and what the user should know about the choice."""
    single = next(c for c in candidates if c.n_groups == 1)
    needed = required_evidence(sample.weight.sum())
    best = next(c for c in candidates if c.smallest >= SMALLEST_GROUP and c.valley >= needed)
    if best is not single:
        if best.valley < _PLAIN_VALLEY and rivals.flat_top_bic(sample) < best.bic:
            return single, notes.beaten_by("flat-topped noise", best.n_groups)
        if rivals.curve_explains(sample, best.mixture):
            return single, notes.beaten_by("a smooth curve in X", best.n_groups)
    return best, notes.on_choice(best, single, candidates[0])


def hides_groups(sample: Sample, single: Candidate) -> bool:
    """Whether two groups, with a plain valley between them, beat this one."""
    halves = refine(sample, seeds.evenly_spread(sample, single.mixture.parameters.slopes, 2))
    rival = _assess(sample, halves, single.path)
    return rival.valley > _PLAIN_VALLEY and rival.bic < single.bic


def _assess(sample: Sample, mixture: Mixture, path: Path) -> Candidate:
    labels = mixture.posterior(sample.x, sample.y).argmax(1)
    smallest = int(np.bincount(labels, minlength=mixture.n_groups).min())
    valley = valleys.shallowest_valley(sample, mixture)
    return Candidate(mixture, path, bic(sample, mixture), valley, smallest)


def _most_groups(sample: Sample) -> int:
    """Each group needs a few rows of its own, beyond those that the slopes can fit exactly."""
    spare = sample.n - 2 * sample.x.shape[1]
    return max(1, min(_MAX_GROUPS, int(spare // 3), math.isqrt(sample.n)))


class _Pool:
    """Refined mixtures, without repeats."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.candidates: list[Candidate] = []
        self.explored: set[int] = set()

    def add(self, unrefined: Iterable[Mixture], path: Path) -> None:
        for seed in unrefined:
            fit = refine(self.sample, seed)
            peers = (c.mixture for c in self.candidates if c.n_groups == fit.n_groups)
            if all(abs(peer.log_likelihood - fit.log_likelihood) > 0.05 for peer in peers):
                self.candidates.append(_assess(self.sample, fit, path))

    def ranked(self) -> list[Candidate]:
        return sorted(self.candidates, key=lambda c: c.bic)

    def next_leader(self) -> Candidate | None:
        """The next to try neighbours: one group, the best, and the two best with valleys."""
        ranked = self.ranked()
        with_valleys = [c for c in ranked if c.valley > -math.inf]
        for candidate in [self.candidates[0], ranked[0], *with_valleys[:2]]:
            if id(candidate) not in self.explored:
                self.explored.add(id(candidate))
                return candidate
        return None
