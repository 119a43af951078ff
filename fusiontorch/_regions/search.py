"""From the fused lasso's regions to those with the best criterion."""

import math
from dataclasses import replace

import numpy as np

from fusiontorch._regions import borders
from fusiontorch._regions.atlas import Atlas, Land
from fusiontorch._regions.merging import merged
from fusiontorch._regions.proposals import proposals
from fusiontorch._tuning import HANDFUL, LEAST_LAM, PLAIN, SHORT_RUN


def find_regions(land: Land, rng: np.random.RandomState) -> tuple[Atlas, float]:
    """The best atlas, and the λ from which it came. Its noise is wider than the user's family, so
    that outliers and extra spread make no regions.
    """
    pooled = Atlas.flat(land).refitted(4 * HANDFUL).with_best_noise()
    wide = replace(land, family=land.family.widened(land.rows))
    best = flat = pooled.recast(wide).with_best_noise().refitted().with_best_noise()
    chosen = math.inf
    for lam, start in proposals(pooled, rng):
        found = _settled(start.recast(wide).with_best_noise().refitted().with_best_noise())
        chosen = lam if found.score < best.score - 1 else chosen
        first, second = sorted([best, found], key=_score)
        best = _better(first, borders.crossed(first, second))
        # The more of the noise the regions explain, the smaller the λ that can still show more.
        if lam < LEAST_LAM * math.exp((best.score - flat.score) / (2 * land.rows.n)):
            break
    for _ in range(HANDFUL):
        before = best.score
        if len(land.blocks) > 1 and best.counts.max() > flat.counts.max():
            best = min(best, _reattributed(best, rng), key=_score)
        best = _with_splits(best, rng)
        if before - best.score < land.region_cost / 2:
            break
    best = _finished(best, rng)
    return best, chosen if best.counts.max() > flat.counts.max() else math.inf


def _finished(atlas: Atlas, rng: np.random.RandomState) -> Atlas:
    """Without the regions that only louder noise in their neighbourhood made.

    The cost that lets faint regions show also leaves their borders ragged, so it is then doubled.
    """
    patches = [
        atlas.land.sites.patches(atlas.land.rows.n // (3 * HANDFUL) + 1, rng)
        for _ in range(SHORT_RUN)
    ]
    atlas = atlas if atlas.land.family.discrete else _with_uneven_noise(atlas, patches)
    if atlas.land.unevenness is not None:
        # Regions that were carved out of loud noise hide how loud it is.
        wary = merged(atlas.but(noise=np.r_[atlas.noise[0] + math.log(2), atlas.noise[1:]]))
        atlas = min(atlas, _with_uneven_noise(wary, patches), key=_score)
    land = atlas.land
    smooth = atlas.recast(replace(land, border_cost=2 * land.border_cost))
    for _ in range(HANDFUL):
        before, moved = smooth.score, borders.sharpened(smooth).refitted()
        moved = merged(moved.recast(land)).recast(smooth.land)
        if (moved.counts < smooth.counts).any():
            break
        if before - (smooth := moved).score < 1:
            break
    return smooth.recast(land)


def _with_uneven_noise(atlas: Atlas, patches: list[np.ndarray]) -> Atlas:
    for _ in range(SHORT_RUN):
        if (unevenness := _unevenness(atlas, patches)) is None:
            break
        land, count = replace(atlas.land, unevenness=unevenness), atlas.counts.sum()
        atlas = _settled(atlas.recast(land).with_best_noise().refitted())
        if atlas.counts.sum() == count:
            break
    return atlas


def _unevenness(atlas: Atlas, patches: list[np.ndarray]) -> np.ndarray | None:
    """Each row's log scale from the residuals around it; None if chance explains those.

    A patch may straddle the edge of a noisy area, so a row takes the mean over several sets.
    """
    land, sizes = atlas.land, np.abs(atlas.law.residual[0, 0]) + 1e-12
    logs, scales, ratios = np.log(sizes / sizes.mean() + 0.5), [], []
    for patch in (labels[land.site] for labels in patches):
        counts = np.bincount(patch)
        means = np.bincount(patch, logs - logs.mean()) / counts
        chance = np.var(logs - means[patch]) / counts + 1e-12
        between = max(np.average(np.square(means) - chance, weights=counts), 0.0)
        own = np.log(np.bincount(patch, sizes) / counts / sizes.mean())
        scales.append((own * between / (between + chance))[patch])
        ratios.append((np.mean(np.square(means) / chance) - 1) / math.sqrt(2 / len(means)))
    return np.mean(scales, 0) if np.mean(ratios) >= PLAIN else None


def _settled(atlas: Atlas, rounds: int = SHORT_RUN) -> Atlas:
    """After merges, moves of the borders and refits, in turn."""
    atlas = merged(atlas)
    for _ in range(rounds):
        before, moved = atlas.score, borders.sharpened(atlas)
        atlas = merged(moved.refitted()).with_best_noise()
        if before - atlas.score < 1:
            break
    return atlas


def _reattributed(atlas: Atlas, rng: np.random.RandomState) -> Atlas:
    """A border may have gone to the wrong coefficient. So all of them get every border, and then
    drop those that they do not need.
    """
    blocks = atlas.land.blocks
    joint = _with_splits(_settled(atlas.regrouped(blocks.T).refitted()), rng)
    return _settled(joint.regrouped(blocks))


def _with_splits(atlas: Atlas, rng: np.random.RandomState) -> Atlas:
    sites = atlas.land.sites
    for view in borders.views(atlas):
        patches = sites.patches(sites.count // int(HANDFUL ** rng.uniform(0.5, 1.5)) + 1, rng)
        atlas = _better(atlas, borders.split(atlas, view, patches))
    return atlas


def _better(atlas: Atlas, seed: Atlas) -> Atlas:
    """The atlas, or the seed if that settles to a better one."""
    if np.array_equal(seed.labels, atlas.labels):
        return atlas
    seed = merged(seed.refitted())
    return (
        atlas
        if np.array_equal(seed.labels, atlas.labels)
        else min(atlas, _settled(seed), key=_score)
    )


def _score(atlas: Atlas) -> float:
    return atlas.score
