"""Graphs that list their edges."""

from typing import Any

import torch
from torch import Tensor

from fusiontorch._support.checks import as_tensor
from fusiontorch._support.memory import require_room
from fusiontorch.graphs._base import Graph


class EdgeList(Graph):
    """A graph that lists its edges. The arguments are those of `from_edges`."""

    def __init__(self, n: int, edges: Any, weights: Any = None) -> None:
        super().__init__(n)
        pairs = _as_pairs(self.n, edges)
        strengths = _as_weights(weights, pairs)
        pairs = pairs.to(strengths.device)
        low, high = pairs.amin(1), pairs.amax(1)
        useful = (low < high) & (strengths > 0)
        keys, slots = (low * self.n + high)[useful].unique(return_inverse=True)
        self.register_buffer("edges", torch.stack([keys // self.n, keys % self.n], dim=1))
        totals = strengths.new_zeros(len(keys)).index_add(0, slots, strengths[useful])
        self.register_buffer("weights", totals)


def from_edges(n: int, edges: Any, weights: Any = None) -> EdgeList:
    """The graph on n rows with the given edges (m, 2) and weights (m,), which default to 1.

    Edges have no direction. The weights of a repeated edge add up; loops and edges of weight 0
    add nothing to the objective and are dropped.

    Examples:
        >>> graph = from_edges(3, [[1, 0], [1, 2], [0, 1]], [1.0, 2.0, 0.5])
        >>> graph.edges.tolist(), graph.weights.tolist()
        ([[0, 1], [1, 2]], [1.5, 2.0])
    """
    return EdgeList(n, edges, weights)


def all_pairs(n: int) -> Tensor:
    """Every pair as an edge, (m, 2) on the CPU, if there is room for a weighted graph of them."""
    require_room(n * (n - 1) // 2, 128, torch.device("cpu"))
    return torch.triu_indices(n, n, 1, device="cpu").T


def _as_pairs(n: int, edges: Any) -> Tensor:
    pairs = as_tensor("edges", edges)
    if not pairs.numel():
        return pairs.reshape(0, 2).long()
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"edges must have shape (m, 2), got {tuple(pairs.shape)}.")
    bad = ((pairs < 0) | (pairs >= n) | (pairs != pairs.round())).any(1).nonzero()
    if len(bad):
        e = int(bad[0])
        raise ValueError(
            f"edges must hold row numbers from 0 to {n - 1}, but edge {e} is {pairs[e].tolist()}."
        )
    return pairs.long()


def _as_weights(weights: Any, pairs: Tensor) -> Tensor:
    if weights is None:
        return torch.ones(len(pairs), dtype=torch.float64, device=pairs.device)
    strengths = as_tensor("weights", weights)
    if strengths.ndim == 0:
        strengths = strengths.expand(len(pairs))
    if strengths.shape != (len(pairs),):
        raise ValueError(
            f"weights must have one value for each of the {len(pairs)} edges, "
            f"got shape {tuple(strengths.shape)}."
        )
    if len(negative := (strengths < 0).nonzero()):
        e = int(negative[0])
        raise ValueError(f"weights must not be negative, but edge {e} has {strengths[e].item():g}.")
    return strengths
