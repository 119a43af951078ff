"""Listing the pairs of points that are near each other."""

from itertools import pairwise

import numpy as np
import torch

from fusiontorch._kernels import pairs
from fusiontorch._support.memory import require_room

_AT_A_TIME = 100_000_000  # coordinates compared, so that Ctrl-C is seen


def near_pairs(points: np.ndarray, reach: float, bytes_each: int) -> tuple[np.ndarray, np.ndarray]:
    """The heads and tails of the pairs within `reach`, if `bytes_each` for them fit in memory."""
    order = points[:, 0].argsort(kind="stable").astype(np.uint32)
    points, reach = points[order], min(reach, 1e150)
    ends = points[:, 0].searchsorted(points[:, 0] + reach, "right")
    candidates = (ends - np.arange(1, len(ends) + 1)).cumsum()
    marks = np.arange(0, candidates[-1], _AT_A_TIME // points.shape[1])[1:]
    bounds = [0, *candidates.searchsorted(marks), len(points)]

    def fill(heads: np.ndarray, tails: np.ndarray) -> int:
        found = 0
        for first, last in pairwise(bounds):
            found += pairs.near(points, ends, first, last, reach, heads[found:], tails[found:])
        return found

    count = int(candidates[-1])
    if count > _AT_A_TIME // 10 and points.shape[1] > 1 and reach < 1e150:
        count = fill(order[:0], order[:0])
    require_room(count, bytes_each, torch.device("cpu"))
    heads, tails = np.empty((2, count), np.uint32)
    count = fill(heads, tails)
    return order.take(heads[:count]), order.take(tails[:count])
