"""Which columns could show clusters.

Clusters make a column clumpy, or tie it to another column. One that is neither only adds noise
to every distance.
"""

import numpy as np
from scipy import special, stats

from fusiontorch._tuning import FEW_COLUMNS, FEW_ROWS, HANDFUL, PLAIN


def relevant(terms: np.ndarray, sources: np.ndarray, flags: np.ndarray) -> np.ndarray:
    """A mask of the terms, which may have NaN. Those of one source column go together.

    Every category has clumps, so only a tie keeps the `flags`. A few numbers are all kept.
    """
    kept = _tied(terms, sources)
    kept[~flags] |= np.array([_is_clumpy(values) for values in terms.T[~flags]], dtype=bool)
    if np.count_nonzero(~flags) <= FEW_COLUMNS or not kept[~flags].any():
        kept[~flags] = True
    return np.isin(sources, sources[kept]) | ~kept.any()


def _tied(terms: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Whether each term's ranks, or their distances from the middle, go with another's."""
    ranks = stats.rankdata(terms, axis=0, nan_policy="omit")
    count, tied = len(sources), np.zeros(len(sources), dtype=bool)
    needed = -special.ndtri(min(0.05, 1 / max(count, 1)) / (4 * max(count, 1)))
    for _ in range(2):
        ranks = ranks - np.nan_to_num(ranks).sum(0) / np.maximum(np.isfinite(ranks).sum(0), 1)
        scores = np.nan_to_num(ranks)
        for first in range(0, count, FEW_ROWS):
            own = slice(first, first + FEW_ROWS)
            z = scores[:, own].T @ scores / np.sqrt(scores[:, own].T ** 2 @ scores**2 + 1e-6)
            tied[own] |= ((np.abs(z) > needed) & (sources[own, None] != sources)).any(1)
        ranks = np.abs(ranks)
    return tied


def _is_clumpy(values: np.ndarray) -> bool:
    """Whether some stretch has plainly fewer values than one on either side of it."""
    values = values[~np.isnan(values)]
    for share in (0.0, 0.02) if len(values) else ():
        bins = np.histogram(values, 3 * HANDFUL, tuple(np.quantile(values, [share, 1 - share])))[0]
        counts = np.convolve(bins, np.ones(HANDFUL // 2), "valid")
        peaks = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
        if ((peaks - counts) / np.sqrt(peaks + counts + 1)).max() > PLAIN:
            return True
    return False
