"""LoCO scores from neighbour ranks, also with one point added or one removed.

Row j is in i's k-neighbourhood if its rank there, 1 + the number of strictly nearer rows, is at
most k. Adding or removing a row moves each rank by at most 1, so lists up to rank k + 1 give every
such score exactly, without another search.
"""

import math
from typing import NamedTuple

import numpy as np

from fusiontorch._kernels.jit import compiled

UNLISTED = 1 << 30  # a rank
TIE = 1e-12  # scores this close are equal but for the order of their sums


class Links(NamedTuple):
    """The rows that one row lists or is listed by; or those of all rows, end to end."""

    other: np.ndarray
    distance: np.ndarray
    outward: np.ndarray  # the other's rank in this row's list
    inward: np.ndarray  # this row's rank in the other's list


class Network(NamedTuple):
    """Row i has the links starts[i]:starts[i + 1]."""

    starts: np.ndarray
    links: Links
    ks: np.ndarray
    unit: float  # C: the mean distance of an isolated row is divided by it


@compiled
def ranks_of(starts: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """The ranks in sorted lists. Ties share the lowest."""
    ranks = np.empty(len(distances), np.int32)
    for i in range(len(starts) - 1):
        for e in range(starts[i], starts[i + 1]):
            tied = e > starts[i] and distances[e] == distances[e - 1]
            ranks[e] = ranks[e - 1] if tied else e - starts[i] + 1
    return ranks


@compiled
def link_both_ways(
    starts: np.ndarray, others: np.ndarray, distances: np.ndarray, ranks: np.ndarray
) -> tuple[np.ndarray, Links]:
    """Each row's list, followed by the rows that list it unrequited."""
    n, back = len(starts) - 1, np.full(len(others), UNLISTED, np.int32)
    ends = np.zeros(n + 1, np.int64)
    for i in range(n):
        for e in range(starts[i], starts[i + 1]):
            j = others[e]
            for f in range(starts[j], starts[j + 1]):
                if others[f] == i:
                    back[e] = ranks[f]
                    break
            ends[i + 1] += 1
            ends[j + 1] += back[e] == UNLISTED
    for i in range(n):
        ends[i + 1] += ends[i]
    size, fill = ends[n], ends[:n] + starts[1:] - starts[:n]
    other, distance = np.empty(size, np.int32), np.empty(size)
    outward, inward = np.empty(size, np.int32), np.empty(size, np.int32)
    for i in range(n):
        for e in range(starts[i], starts[i + 1]):
            j, at = others[e], ends[i] + e - starts[i]
            other[at], distance[at], outward[at], inward[at] = j, distances[e], ranks[e], back[e]
            if back[e] == UNLISTED:
                at, fill[j] = fill[j], fill[j] + 1
                other[at] = i
                distance[at] = distances[e]
                outward[at] = UNLISTED
                inward[at] = ranks[e]
    return ends, Links(other, distance, outward, inward)


class _Scratch(NamedTuple):
    added: np.ndarray  # (n,): each row's distance to the added point, or ∞
    removed: np.ndarray  # (n + 1,): likewise to the removed row, where that matters
    popularity: np.ndarray  # (n, ks)
    sums: np.ndarray  # (6, ks)
    seen: np.ndarray  # (n,): the last centre for which a row was found to matter


@compiled
def _scratch(network: Network) -> _Scratch:
    n, count = len(network.starts) - 1, len(network.ks)
    far, unseen = np.full(n + 1, math.inf), np.full(n, -1)
    return _Scratch(far[:n].copy(), far, np.empty((n, count)), np.empty((6, count)), unseen)


@compiled
def _links_of(network: Network, i: int) -> Links:
    other, distance, outward, inward = network.links
    a = network.starts[i]
    b = network.starts[i + 1]
    return Links(other[a:b], distance[a:b], outward[a:b], inward[a:b])


@compiled
def _fill_popularity(
    network: Network, scratch: _Scratch, rows: np.ndarray, to_added: Links, gone: int
) -> None:
    """The share of each row's neighbours that return the favour.

    `to_added` has the added point's link to each of `rows`, or is empty.
    """
    starts, (other, distance, outward, inward), ks, _ = network
    added, removed, popularity, sums, _ = scratch
    for slot in range(len(rows)):
        j = rows[slot]
        for c in range(len(ks)):
            popularity[j, c] = sums[0, c] = 0.0
        for e in range(starts[j], starts[j + 1] + (len(to_added.other) > 0)):
            if e == starts[j + 1]:
                t = to_added.distance[slot]
                there = to_added.inward[slot] - (removed[j] < t)
                back = to_added.outward[slot] - (removed[-1] < t)
            elif other[e] == gone or outward[e] == UNLISTED:
                continue
            else:
                t = distance[e]
                there = outward[e] + (added[j] < t) - (removed[j] < t)
                back = inward[e] + (added[other[e]] < t) - (removed[other[e]] < t)
            for c in range(len(ks)):
                sums[0, c] += there <= ks[c]
                popularity[j, c] += max(there, back) <= ks[c]
        for c in range(len(ks)):
            popularity[j, c] /= sums[0, c]


@compiled
def _fill_score(
    network: Network, scratch: _Scratch, centre: int, links: Links, gone: int, out: np.ndarray
) -> None:
    """The score at each k, from the popularity of the rows that the centre is linked to."""
    other, distance, outward, inward = links
    ks, removed, popularity, sums = network.ks, scratch.removed, scratch.popularity, scratch.sums
    sums.fill(0)
    for e in range(len(other)):
        j, t = other[e], distance[e]
        there, back = outward[e] - (removed[centre] < t), inward[e] - (removed[j] < t)
        for c in range(len(ks) if j != gone else 0):
            lists, listed = there <= ks[c], back <= ks[c]
            sums[0, c] += popularity[j, c] * (lists > listed)
            sums[1, c] += popularity[j, c] * (lists | listed)
            sums[2, c] += lists
            sums[3, c] += listed
            sums[4, c] += t * lists
    for c in range(len(ks)):
        if not sums[3, c]:
            out[c] = 1 + sums[4, c] / sums[2, c] / network.unit
        else:  # if none is popular, none is mutual, and all count alike
            out[c] = (
                sums[0, c] / sums[1, c] if sums[1, c] else sums[2, c] / (sums[2, c] + sums[3, c])
            )


@compiled
def scores(network: Network) -> np.ndarray:
    """Every row's score at each k, (n, ks)."""
    n, scratch = len(network.starts) - 1, _scratch(network)
    out = np.empty((n, len(network.ks)))
    _fill_popularity(network, scratch, np.arange(n).astype(np.int32), _no_links(network), -1)
    for i in range(n):
        _fill_score(network, scratch, i, _links_of(network, i), -1, out[i])
    return out


@compiled
def _no_links(network: Network) -> Links:
    other, distance, outward, inward = network.links
    return Links(other[:0], distance[:0], outward[:0], inward[:0])


@compiled
def _score_without(
    network: Network, scratch: _Scratch, centre: int, links: Links, gone: int, out: np.ndarray
) -> None:
    """The score of a row or, if `centre` is n, of the added point. `gone` is −1 for no row."""
    n, removed = len(scratch.added), scratch.removed
    around = _links_of(network, gone) if gone >= 0 else _no_links(network)
    for e in range(len(around.other)):
        removed[around.other[e]] = around.distance[e]
    removed[n] = scratch.added[gone] if gone >= 0 else math.inf
    _fill_popularity(
        network, scratch, links.other, links if centre == n else _no_links(network), gone
    )
    _fill_score(network, scratch, centre, links, gone, out)
    for j in around.other:
        removed[j] = math.inf


@compiled
def _rows_that_matter(network: Network, scratch: _Scratch, links: Links, stamp: int) -> list[int]:
    """Those linked to the centre, their neighbours, and the neighbours of those."""
    starts = network.starts
    other = network.links.other
    outward = network.links.outward
    seen = scratch.seen
    found, first = [np.int64(j) for j in links.other], 0
    for j in found:
        seen[j] = stamp
    for _ in range(2):
        last = len(found)
        for slot in range(first, last):
            for e in range(starts[found[slot]], starts[found[slot] + 1]):
                if outward[e] != UNLISTED and seen[other[e]] != stamp:
                    seen[other[e]] = stamp
                    found.append(np.int64(other[e]))
        first = last
    return found  # type: ignore[return-value]


@compiled
def _links_to_added(network: Network, scratch: _Scratch, reach: float) -> Links:
    """`reach` is the distance to the added point's last listed neighbour."""
    starts, (_, distance, outward, _), ks, _ = network
    added, count = scratch.added, 0
    n = len(added)
    other, inward = np.empty(n, np.int32), np.empty(n, np.int32)
    for j in range(n):
        rank = 1
        for e in range(starts[j], starts[j] + min(ks[-1] + 1, n - 1)):
            rank += outward[e] != UNLISTED and distance[e] < added[j]
        if added[j] <= reach or rank <= ks[-1] + 1:
            other[count], inward[count], count = j, rank, count + 1
    gaps, ranks = np.empty(count), np.empty(count, np.int32)
    for e in range(count):
        gaps[e] = added[other[e]]
    for e in range(count):
        ranks[e] = 1
        for f in range(count):
            ranks[e] += gaps[f] < gaps[e]
    return Links(other[:count], gaps, ranks, inward[:count])


@compiled
def score_added(
    network: Network, distances: np.ndarray, reaches: np.ndarray, own: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The scores of new points, given their distances (m, n) to the rows, each added alone.

    Unless the rows' `own` scores are empty, also returns by how many the count of rows that score
    at least as high changes, when each is left out for its own comparison.
    """
    (m, n), scratch = distances.shape, _scratch(network)
    out, changes = np.empty((m, len(network.ks))), np.zeros((m, len(network.ks)))
    without = np.empty(len(network.ks))
    for a in range(m):
        for j in range(n):
            scratch.added[j] = distances[a, j]
        links = _links_to_added(network, scratch, reaches[a])
        _score_without(network, scratch, n, links, np.int64(-1), out[a])
        if not len(own):
            continue
        for i in _rows_that_matter(network, scratch, links, a):
            _score_without(network, scratch, n, links, i, without)
            for c in range(len(without)):
                changes[a, c] += (without[c] <= own[i, c] + TIE) - (out[a, c] <= own[i, c] + TIE)
    return out, changes


@compiled
def changes_among_rows(network: Network, own: np.ndarray) -> np.ndarray:
    """As in `score_added`, for the rows themselves: each of a pair is scored without the other."""
    scratch, changes = _scratch(network), np.zeros(own.shape)
    mine, theirs = np.empty(own.shape[1]), np.empty(own.shape[1])
    for j in range(len(own)):
        links = _links_of(network, j)
        for i in _rows_that_matter(network, scratch, links, j):
            if i == j:
                continue
            _score_without(network, scratch, j, links, i, mine)
            _score_without(network, scratch, i, _links_of(network, i), j, theirs)
            # Each row's pass accounts for the change in its own score, in both comparisons.
            for c in range(len(mine)):
                changes[j, c] += (mine[c] <= own[i, c] + TIE) - (own[j, c] <= own[i, c] + TIE)
                changes[i, c] += (theirs[c] <= mine[c] + TIE) - (theirs[c] <= own[j, c] + TIE)
    return changes
