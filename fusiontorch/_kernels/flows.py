"""The dual of fusion: each edge carries a flow, whose length is at most its weight.

A flow times the penalty's slope is the edge's pull. An edge with room to spare joins nodes that
have fused.
"""

import math
from typing import NamedTuple

import numpy as np

from fusiontorch._kernels.components import joined, root
from fusiontorch._kernels.jit import compiled, vectorised
from fusiontorch._kernels.springs import Unroll

_LANES = 4  # stretches of the list that a sweep takes side by side
_FULL = 1 - 1e-9  # of an edge's squared capacity


class FlowNetwork(NamedTuple):
    """Edges between nodes, with their flows."""

    heads: np.ndarray  # (m,), uint32
    tails: np.ndarray  # (m,), uint32
    weights: np.ndarray  # (m,)
    flow: np.ndarray  # (m, k), from head to tail

    def only(self, edges: np.ndarray) -> "FlowNetwork":
        """A copy with the edges of these numbers."""
        return FlowNetwork(*(field.take(edges, axis=0) for field in self))

    def components(self, count: int, usable: np.ndarray) -> np.ndarray:
        """Label the `count` nodes by the components that the usable edges leave."""
        return joined(count, self.heads, self.tails, usable)


@vectorised
def sweep(
    unroll: Unroll,
    network: FlowNetwork,
    compliance: np.ndarray,
    boost: float,
    points: np.ndarray,
    count: int,
) -> None:
    """`count` times, let each edge in turn carry what would close its gap, as far as it can.

    A node moves by `compliance` for each unit of flow. A `boost` between 1 and 2 overshoots, which
    carries a change across a long graph sooner.
    """
    heads, tails, weights, flow = network
    width = len(unroll) or points.shape[1]
    # Edges that follow each other share a node, so each would wait for the last one's result.
    stride = -(-len(heads) // _LANES)
    for _ in range(count):
        for turn in range(stride * _LANES):
            e = np.uint64(turn // _LANES + turn % _LANES * stride)
            if e >= len(heads):
                continue
            g, h = heads[e], tails[e]
            step, squared = boost / (compliance[g] + compliance[h]), 0.0
            for c in range(width):
                squared += (flow[e, c] + step * (points[g, c] - points[h, c])) ** 2
            factor = weights[e] / math.sqrt(squared) if squared > weights[e] ** 2 else 1.0
            for c in range(width):
                new = factor * (flow[e, c] + step * (points[g, c] - points[h, c]))
                if width == 1:
                    new = flow[e, c] + step * (points[g, c] - points[h, c])
                    new = min(max(new, -weights[e]), weights[e])
                change, flow[e, c] = new - flow[e, c], new
                points[g, c] -= compliance[g] * change
                points[h, c] += compliance[h] * change


@compiled
def send_along_forest(
    network: FlowNetwork, order: np.ndarray, slope: float, force: np.ndarray
) -> None:
    """Send the forces along a spanning forest to its roots, as far as its edges can carry them.

    The forest takes the edges in `order`. Sweeps would need very many passes to go as far.
    """
    heads, tails, weights, flow = network
    count, width = force.shape
    # Each node keeps the XOR of its forest edges' numbers, so a leaf knows its only one.
    parent, degrees, links = np.arange(count), np.zeros(count, np.int64), np.zeros(count, np.int64)
    for e in order:
        a, b = root(parent, np.int64(heads[e])), root(parent, np.int64(tails[e]))
        if a != b:
            parent[max(a, b)] = min(a, b)
            for v in (heads[e], tails[e]):
                degrees[v], links[v] = degrees[v] + 1, links[v] ^ e
    for start in range(count):
        leaf = np.int64(start)
        while degrees[leaf] == 1:
            e, squared = links[leaf], 0.0
            sign, other = (
                (1.0, np.int64(tails[e])) if heads[e] == leaf else (-1.0, np.int64(heads[e]))
            )
            for c in range(width):
                squared += (flow[e, c] + sign * force[leaf, c] / slope) ** 2
            factor = weights[e] / math.sqrt(squared) if squared > weights[e] ** 2 else 1.0
            for c in range(width):
                new = factor * (flow[e, c] + sign * force[leaf, c] / slope)
                sent, flow[e, c] = sign * slope * (new - flow[e, c]), new
                force[leaf, c], force[other, c] = force[leaf, c] - sent, force[other, c] + sent
            degrees[leaf], degrees[other], links[other] = 0, degrees[other] - 1, links[other] ^ e
            leaf = other


@compiled
def drain(network: FlowNetwork, slopes: np.ndarray, force: np.ndarray) -> None:
    """Add the edges' pulls to `force`. There is one slope for each edge, or one for all."""
    heads, tails, _, flow = network
    for e in range(len(heads)):
        slope = slopes[min(e, len(slopes) - 1)]
        for c in range(flow.shape[1]):
            force[heads[e], c] -= slope * flow[e, c]
            force[tails[e], c] += slope * flow[e, c]


@vectorised
def slack(unroll: Unroll, network: FlowNetwork, points: np.ndarray) -> tuple[float, float]:
    """The gaps' weighted lengths, and how much of that sum the flows fail to account for."""
    heads, tails, weights, flow = network
    width, total, missed = len(unroll) or points.shape[1], 0.0, 0.0
    for e in range(len(heads)):
        squared = along = 0.0
        for c in range(width):
            gap = points[heads[e], c] - points[tails[e], c]
            squared, along = squared + gap * gap, along + gap * flow[e, c]
        cost = weights[e] * math.sqrt(squared)
        total, missed = total + cost, missed + (cost - along)
    return total, missed


@vectorised
def holding(unroll: Unroll, network: FlowNetwork, points: np.ndarray, closest: float) -> np.ndarray:
    """Which edges have room to spare, or are shorter than `closest`."""
    heads, tails, weights, flow = network
    width, holds = len(unroll) or points.shape[1], np.empty(len(heads), np.bool_)
    for e in range(len(heads)):
        load = squared = 0.0
        for c in range(width):
            load += flow[e, c] ** 2
            squared += (points[heads[e], c] - points[tails[e], c]) ** 2
        holds[e] = (load < _FULL * weights[e] ** 2) | (squared < closest**2)
    return holds


@compiled
def contracted(network: FlowNetwork, labels: np.ndarray, count: int) -> tuple:
    """The fields of the network between the `count` groups, and the new edge that each old one
    joined, or −1. A new edge's head is less than its tail.
    """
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
    return (lows, highs, sums, flows), into


@compiled
def share_out(coarse: FlowNetwork, labels: np.ndarray, into: np.ndarray, fine: FlowNetwork) -> None:
    """Divide each flow of a `contracted` network among the edges that it stands for, by weight."""
    heads, tails, weights, flow = fine
    for e in range(len(heads)):
        if into[e] >= 0 and weights[e]:
            share = weights[e] / coarse.weights[into[e]]
            share = share if labels[heads[e]] < labels[tails[e]] else -share
            for c in range(flow.shape[1]):
                flow[e, c] = share * coarse.flow[into[e], c]
