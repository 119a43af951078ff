"""Recognising a floor or a ceiling from the rows that pile up on it."""

import math

import numpy as np

from fusiontorch._tuning import NEGLIGIBLE, PLAIN


def limits_shown_by(y: np.ndarray) -> tuple[float | None, float | None]:
    """The least and the greatest value, each if far more rows have it than the next ones do."""
    values, counts = np.unique(y, return_counts=True)
    if len(values) <= 5:
        return None, None
    floor, ceiling = (_is_pile(ends[:5], len(y)) for ends in (counts, counts[::-1]))
    return float(values[0]) if floor else None, float(values[-1]) if ceiling else None


def _is_pile(counts: np.ndarray, n: int) -> bool:
    """`counts` are those of the last five values, from the end inwards.

    On a scale of whole numbers they may rise towards the end anyway, as those of rare events do.
    """
    near, far = counts[1:3].sum(), counts[3:].sum()
    rise = max(1.0, math.sqrt(near / (far + 1)))
    expected = near * rise**2 / (1 + rise)
    return bool(
        counts[0] - expected >= max(expected / 3 + PLAIN * math.sqrt(expected), NEGLIGIBLE * n)
    )
