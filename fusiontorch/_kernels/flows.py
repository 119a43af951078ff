"""The dual of L1 fusion: each edge carries a flow, whose length is at most λ times its weight.

An edge with room to spare joins nodes that have fused.
"""

import math
from typing import NamedTuple

import numpy as np

from fusiontorch._kernels.components import number, root
from fusiontorch._kernels.jit import compiled, vectorised

_FULL = 1 - 1e-9  # of an edge's squared capacity


class Network(NamedTuple):
    """Edges between nodes, with their flows. Each head is less than its tail."""

    heads: np.ndarray  # (m,), uint32
    tails: np.ndarray  # (m,), uint32
    weights: np.ndarray  # (m,)
    flow: np.ndarray  # (m, k), from head to tail


@vectorised
def sweep(network: Network, lam: float, give: np.ndarray, theta: np.ndarray) -> float:
    """Let each edge in turn carry what would close its gap, or as much of that as it can.

    A node moves by `give` for each unit of flow. Returns the energy of the moves.
    """
    heads, tails, weights, flow = network
    width, energy = theta.shape[1], 0.0
    for e in range(len(heads)):
        g, h = heads[e], tails[e]
        both = give[g] + give[h]
        step, cap, squared = 1 / both, lam * weights[e], 0.0
        for c in range(width):
            squared += (flow[e, c] + step * (theta[g, c] - theta[h, c])) ** 2
        factor = cap / math.sqrt(squared) if squared > cap * cap else 1.0
        for c in range(width):
            new = factor * (flow[e, c] + step * (theta[g, c] - theta[h, c]))
            change, flow[e, c] = new - flow[e, c], new
            theta[g, c] -= give[g] * change
            theta[h, c] += give[h] * change
            energy += both * change * change
    return energy


@vectorised
def drain(
    network: Network, lam: float, theta: np.ndarray, force: np.ndarray
) -> tuple[float, float]:
    """Take each node's outflow off `force`. Returns the fusion term at `theta`, and how much of
    it the flows fail to account for.
    """
    heads, tails, weights, flow = network
    total = missed = 0.0
    for e in range(len(heads)):
        g, h, squared, along = heads[e], tails[e], 0.0, 0.0
        for c in range(theta.shape[1]):
            gap = theta[g, c] - theta[h, c]
            squared, along = squared + gap * gap, along + gap * flow[e, c]
            force[g, c] -= flow[e, c]
            force[h, c] += flow[e, c]
        if squared:
            cost = lam * weights[e] * math.sqrt(squared)
            total, missed = total + cost, missed + (cost - along)
    return total, missed


@compiled
def limit(network: Network, lam: float) -> None:
    """Cut each flow back to its edge's capacity."""
    flow = network.flow
    for e in range(len(flow)):
        squared, cap = 0.0, lam * network.weights[e]
        for c in range(flow.shape[1]):
            squared += flow[e, c] ** 2
        for c in range(flow.shape[1] if squared > cap * cap else 0):
            flow[e, c] *= cap / math.sqrt(squared)


@compiled
def fused(network: Network, lam: float, theta: np.ndarray, closest: float) -> np.ndarray:
    """Label the nodes that are joined by edges with room to spare, or no longer than `closest`."""
    heads, tails, weights, flow = network
    parent = np.arange(len(theta))
    for e in range(len(heads)):
        g, h, load, squared = np.int64(heads[e]), np.int64(tails[e]), 0.0, 0.0
        if parent[g] == parent[h]:
            continue
        for c in range(theta.shape[1]):
            load, squared = load + flow[e, c] ** 2, squared + (theta[g, c] - theta[h, c]) ** 2
        if load < _FULL * (lam * weights[e]) ** 2 or squared <= closest**2:
            a, b = root(parent, g), root(parent, h)
            parent[max(a, b)] = min(a, b)
    return number(parent)


@compiled
def held(network: Network, lam: float, labels: np.ndarray) -> np.ndarray:
    """Label the parts of each group that are joined by edges with room to spare."""
    heads, tails, weights, flow = network
    parent = np.arange(len(labels))
    for e in range(len(heads)):
        load = 0.0
        for c in range(flow.shape[1]):
            load += flow[e, c] ** 2
        if labels[heads[e]] == labels[tails[e]] and load < _FULL * (lam * weights[e]) ** 2:
            a, b = root(parent, np.int64(heads[e])), root(parent, np.int64(tails[e]))
            parent[max(a, b)] = min(a, b)
    return number(parent)


@compiled
def contracted(network: Network, labels: np.ndarray, count: int) -> tuple[Network, np.ndarray]:
    """The network between the `count` groups, and which of its edges each old one joined, or −1."""
    heads, tails, weights, flow = network
    ends = np.zeros(count + 2, np.int64)
    for e in range(len(heads)):
        if labels[heads[e]] != labels[tails[e]]:
            ends[min(labels[heads[e]], labels[tails[e]]) + 2] += 1
    for g in range(count):
        ends[g + 2] += ends[g + 1]
    by_head, into = np.empty(ends[-1], np.int64), np.full(len(heads), -1)
    for e in range(len(heads)):
        if labels[heads[e]] != labels[tails[e]]:
            low = min(labels[heads[e]], labels[tails[e]])
            by_head[ends[low + 1]] = e
            ends[low + 1] += 1
    slot, used = np.zeros(count, np.int64), 0  # one past where the edge to each group last went
    for g in range(count):
        first = used
        for e in by_head[ends[g] : ends[g + 1]]:
            h = max(labels[heads[e]], labels[tails[e]])
            if slot[h] <= first:
                used += 1
                slot[h] = used
            into[e] = slot[h] - 1
    lows, highs = np.empty(used, np.uint32), np.empty(used, np.uint32)
    sums, flows = np.zeros(used), np.zeros((used, flow.shape[1]))
    for e in by_head:
        g, h, new = labels[heads[e]], labels[tails[e]], into[e]
        lows[new], highs[new] = min(g, h), max(g, h)
        sums[new] += weights[e]
        for c in range(flow.shape[1]):
            flows[new, c] += flow[e, c] if g < h else -flow[e, c]
    return Network(lows, highs, sums, flows), into


@compiled
def share_out(coarse: Network, labels: np.ndarray, into: np.ndarray, fine: Network) -> None:
    """Divide the change in the flows of a `contracted` network among its old edges, by weight.

    That can overfill an edge, so `limit` must follow.
    """
    heads, tails, weights, flow = fine
    change = coarse.flow.copy()
    for e in range(len(heads)):
        sign = 1.0 if labels[heads[e]] < labels[tails[e]] else -1.0
        for c in range(flow.shape[1] if into[e] >= 0 else 0):
            change[into[e], c] -= sign * flow[e, c]
    for e in range(len(heads)):
        if into[e] >= 0 and weights[e]:
            share = weights[e] / coarse.weights[into[e]]
            share = share if labels[heads[e]] < labels[tails[e]] else -share
            for c in range(flow.shape[1]):
                flow[e, c] += share * change[into[e], c]
