"""The columns in which a point differs from its neighbours."""

from collections.abc import Sequence
from typing import Any

import numpy as np

_ENOUGH, _MOST_COLUMNS = 0.75, 3  # of the squared difference; and how many may make that up


def reasons(
    point: np.ndarray, neighbours: np.ndarray, variances: np.ndarray | float, names: Sequence[Any]
) -> list[tuple[Any, float, float, float]]:
    """For the few columns that differ most: the name, the point's value, the neighbours' median,
    and the column's share of the squared difference from those.
    """
    typical = np.median(neighbours, axis=0)
    squares = np.square(point - typical) / variances
    shares = squares / (squares.sum() or 1.0)
    order = np.argsort(-shares, kind="stable")[:_MOST_COLUMNS]
    kept = order[: 1 + shares[order].cumsum().searchsorted(_ENOUGH)]
    return [(names[c], point[c], typical[c], shares[c]) for c in kept]
