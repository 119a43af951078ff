"""A maximum flow, and with it a minimum cut, by pushing and relabelling (Goldberg and Tarjan)."""

import numpy as np

from fusiontorch._kernels.jit import compiled


@compiled
def arcs(count: int, heads: np.ndarray, tails: np.ndarray) -> tuple:
    """Where each node's arcs start; the node that each leads to; and its number, which is 2e
    along edge e and 2e + 1 against it.
    """
    starts = np.zeros(count + 2, np.int64)
    for e in range(len(heads)):
        starts[heads[e] + 2] += 1
        starts[tails[e] + 2] += 1
    for v in range(count):
        starts[v + 2] += starts[v + 1]
    targets, numbers = np.empty(2 * len(heads), np.uint32), np.empty(2 * len(heads), np.uint32)
    for e in range(len(heads)):
        out, back = starts[heads[e] + 1], starts[tails[e] + 1]
        targets[out] = tails[e]
        numbers[out] = 2 * e
        targets[back] = heads[e]
        numbers[back] = 2 * e + 1
        starts[heads[e] + 1], starts[tails[e] + 1] = out + 1, back + 1
    return starts[:-1], targets, numbers


@compiled
def push(
    starts: np.ndarray,
    targets: np.ndarray,
    numbers: np.ndarray,
    room: np.ndarray,
    excess: np.ndarray,
    negligible: float,
    heights: np.ndarray,
) -> bool:
    """Move excess towards the nodes that lack some, using up the arcs' `room`, for a while.

    Returns whether no more can move. The nodes that could still send to a deficit then have
    `heights` below their count, and the arcs into them from the others are a minimum cut.
    """
    count, one = len(excess), np.uint32(1)
    queue, end = np.empty(count + 1, np.uint32), 0
    for v in range(count):
        heights[v] = count
        if excess[v] < -negligible:
            heights[v], queue[end], end = 0, v, end + 1
    for k in range(count):  # each node's distance from a deficit
        if k == end:
            break
        v = queue[k]
        for a in range(np.uint64(starts[v]), np.uint64(starts[v + 1])):
            u = targets[a]
            if heights[u] == count and room[numbers[a] ^ one] > 0:
                heights[u], queue[end], end = heights[v] + 1, u, end + 1
    waiting, last = np.empty(count + 1, np.uint32), 0
    for k in range(end - 1, -1, -1):
        if excess[queue[k]] > negligible:
            waiting[last], last = queue[k], last + 1
    finished, first = last == 0, 0
    for _ in range(count):  # then the heights are stale, and worth measuring again
        if first == last:
            break
        v, first = waiting[first], first + 1 if first < count else 0
        while excess[v] > negligible and heights[v] < count:
            lowest = count - 1
            for a in range(np.uint64(starts[v]), np.uint64(starts[v + 1])):
                u, arc = targets[a], numbers[a]
                if room[arc] > 0 and heights[u] < heights[v]:
                    amount, idle = min(excess[v], room[arc]), excess[u] <= negligible
                    room[arc], room[arc ^ one] = room[arc] - amount, room[arc ^ one] + amount
                    excess[v], excess[u] = excess[v] - amount, excess[u] + amount
                    if idle and excess[u] > negligible:
                        waiting[last], last = u, last + 1 if last < count else 0
                    if excess[v] <= negligible:
                        break
                elif room[arc] > 0:
                    lowest = min(lowest, heights[u])
            if excess[v] > negligible:
                heights[v] = lowest + 1
    return finished
