"""Sparse LDLᵀ factors of small positive definite matrices whose pattern keeps changing.

SciPy's LU takes several times as long at these sizes, and cannot be told to give up on a graph
whose factor would fill in.
"""

import numpy as np

from fusiontorch._kernels.jit import compiled

_ROUNDING = 4e-15  # of a diagonal entry; it is added to the pivot, which then stays positive


@compiled
def minimum_degree(count: int, heads: np.ndarray, tails: np.ndarray, budget: float) -> np.ndarray:
    """Each node's turn, when the one with the fewest neighbours is always eliminated next.

    It is empty if the squares of those degrees, and so the work of factorising, exceed `budget`.
    """
    sizes, starts = np.zeros(count, np.int64), np.zeros(count, np.int64)
    for e in range(len(heads)):
        sizes[heads[e]] += 1
        sizes[tails[e]] += 1
    room, used = 2 * sizes + 2, 0
    for v in range(count):
        starts[v], used, sizes[v] = used, used + room[v], 0
    pool = np.empty(2 * used, np.uint32)
    for e in range(len(heads)):
        g, h = heads[e], tails[e]
        pool[starts[g] + sizes[g]], pool[starts[h] + sizes[h]] = h, g
        sizes[g], sizes[h] = sizes[g] + 1, sizes[h] + 1
    # A ring of the nodes of each degree, whose head is entry count + degree.
    after, before = np.arange(2 * count + 1), np.arange(2 * count + 1)
    for v in range(count):
        _enter(after, before, v, count + sizes[v])
    turns, seen, lowest, work = np.empty(count, np.int64), np.full(count, -1), count, 0.0
    for turn in range(count):
        while after[lowest] == lowest:
            lowest += 1
        v = after[lowest]
        _leave(after, before, v)
        first, degree = starts[v], sizes[v]
        turns[v], seen[v], work = turn, v, work + degree * degree
        if work > budget:
            return turns[:0]
        for k in range(first, first + degree):
            seen[pool[k]] = v
        for k in range(first, first + degree):  # its neighbours become a clique
            u = np.int64(pool[k])
            old = starts[u]
            if sizes[u] + degree > room[u]:
                starts[u], room[u] = used, 2 * (sizes[u] + degree)
                used += room[u]
                if used > len(pool):
                    pool = _longer(pool, 2 * used)
            end = starts[u]
            for j in range(old, old + sizes[u]):
                pool[end] = pool[j]
                end += seen[pool[j]] != v
            for j in range(first, first + degree):
                pool[end] = pool[j]
                end += pool[j] != u
            sizes[u] = end - starts[u]
            _leave(after, before, u)
            _enter(after, before, u, count + sizes[u])
            lowest = min(lowest, count + sizes[u])
    return turns


@compiled
def _enter(after: np.ndarray, before: np.ndarray, v: int, head: int) -> None:
    after[v], before[v] = head, before[head]
    after[before[head]], before[head] = v, v


@compiled
def _leave(after: np.ndarray, before: np.ndarray, v: int) -> None:
    after[before[v]], before[after[v]] = after[v], before[v]


@compiled
def _longer(pool: np.ndarray, size: int) -> np.ndarray:
    longer = np.empty(size, np.uint32)
    for k in range(len(pool)):
        longer[k] = pool[k]
    return longer


@compiled
def analyse(size: int, lows: np.ndarray, highs: np.ndarray) -> tuple:
    """The pattern of L, for a matrix with entries at (highs, lows) in its lower triangle.

    Returns where each column starts, the rows, with the diagonal first, and each entry's place.
    """
    ends = np.zeros(size + 2, np.int64)
    for k in range(len(lows)):
        ends[highs[k] + 2] += 1
    for i in range(size):
        ends[i + 2] += ends[i + 1]
    by_row = np.empty(len(lows), np.int64)
    for k in range(len(lows)):
        by_row[ends[highs[k] + 1]] = k
        ends[highs[k] + 1] += 1
    # A row of L holds the columns on the elimination tree's paths up from the matrix's own.
    parent, starts = np.full(size, -1), np.zeros(size + 1, np.int64)
    rows, places = np.empty(0, np.uint32), np.empty(len(lows), np.int64)
    for filling in range(2):
        seen, fill = np.full(size, -1), starts.copy()
        for i in range(size):
            seen[i] = i
            if filling:
                rows[fill[i]] = i
            fill[i] += 1
            for k in range(ends[i], ends[i + 1]):
                j = lows[by_row[k]]
                while seen[j] != i:
                    if filling:
                        rows[fill[j]] = i
                    elif parent[j] < 0:
                        parent[j] = i
                    seen[j], fill[j] = i, fill[j] + 1
                    j = parent[j]
                places[by_row[k]] = fill[lows[by_row[k]]] - 1
        if not filling:
            for j in range(size):
                starts[j + 1] = starts[j] + fill[j]
            rows = np.empty(starts[size], np.uint32)
    return starts, rows, places


@compiled
def factorise(starts: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """Turn the matrix's entries, in the pattern of L, into L with D on its diagonal."""
    size, one = len(starts) - 1, np.uint64(1)
    column, reached = np.zeros(size), np.zeros(size, np.uint64)
    # The earlier columns that have an entry in each row, as linked lists.
    waiting, following = np.full(size, -1), np.full(size, -1)
    for j in range(size):
        first, end = np.uint64(starts[j]), np.uint64(starts[j + 1])
        for a in range(first, end):
            column[rows[a]] = values[a]
        k = waiting[j]
        while k >= 0:
            at, stop, later = reached[k], np.uint64(starts[k + 1]), following[k]
            factor = values[at] * values[starts[k]]
            for a in range(at, stop):
                column[rows[a]] -= factor * values[a]
            if at + one < stop:
                row = rows[at + one]
                reached[k], following[k], waiting[row] = at + one, waiting[row], k
            k = later
        if column[j] > -0.5 * _ROUNDING * values[first]:  # or the pivot has lost all its digits
            values[first] = column[j] + _ROUNDING * values[first]
        inverse = 1 / values[first]
        for a in range(first + one, end):
            values[a] = column[rows[a]] * inverse
        if first + one < end:
            row = rows[first + one]
            reached[j], following[j], waiting[row] = first + one, waiting[row], j


@compiled
def solve(
    starts: np.ndarray, rows: np.ndarray, values: np.ndarray, order: np.ndarray, sides: np.ndarray
) -> np.ndarray:
    """The solution for each row of `sides`. Unknown k has place order[k] in the factor."""
    size, one = len(order), np.uint64(1)
    out, x = np.empty((len(sides), size)), np.empty(size)
    for s in range(len(sides)):
        for k in range(size):
            x[np.uint64(order[k])] = sides[s, k]
        for j in range(size):
            known = x[j]
            for a in range(np.uint64(starts[j]) + one, np.uint64(starts[j + 1])):
                x[rows[a]] -= values[a] * known
        for j in range(size - 1, -1, -1):
            rest = x[j] / values[starts[j]]
            for a in range(np.uint64(starts[j]) + one, np.uint64(starts[j + 1])):
                rest -= values[a] * x[rows[a]]
            x[j] = rest
        for k in range(size):
            out[s, k] = x[np.uint64(order[k])]
    return out
