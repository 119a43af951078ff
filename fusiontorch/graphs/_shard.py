"""One process's share of a graph's edges."""

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from fusiontorch._kernels import fused_labels
from fusiontorch._support.memory import require_room
from fusiontorch.graphs._base import Graph
from fusiontorch.graphs._complete import Complete


class Shard(Graph):
    """The edges that this rank holds. Sums over all the edges pass through torch.distributed.

    Every rank must make the same calls in the same order.
    """

    _is_shared = True
    total_degree: Tensor

    def __init__(self, n: int, edges: Tensor, weights: Tensor, link: float | None = None) -> None:
        super().__init__(n)
        self.link = link  # the weight of every pair, if the shards make up all pairs
        self.register_buffer("edges", edges)
        self.register_buffer("weights", weights)
        self.register_buffer("total_degree", self._sum(super().degree()))
        self.most_edges = int(self._max(edges.new_tensor(len(edges))))

    @classmethod
    def of(cls, graph: Graph, device: torch.device) -> "Shard":
        """This rank's equal part of a graph that every rank has."""
        rank, ranks, n = dist.get_rank(), dist.get_world_size(), graph.n
        first, last = (graph.n_edges * k // ranks for k in (rank, rank + 1))
        if not isinstance(graph, Complete):
            own = (part[first:last].to(device, copy=True) for part in (graph.edges, graph.weights))
            return cls(n, *own)  # type: ignore[arg-type]
        require_room(last - first, 48, device)
        rows, places = torch.arange(n, device=device), torch.arange(first, last, device=device)
        starts = rows * (2 * n - rows - 1) // 2
        heads = torch.bucketize(places, starts, right=True) - 1
        edges = torch.stack([heads, places - starts[heads] + heads + 1], dim=1)
        return cls(n, edges, graph.weight.to(device).repeat(len(edges)), graph.weight.item())

    def degree(self) -> Tensor:
        return self.total_degree

    @property
    def _busiest(self) -> int:
        return self.most_edges

    def _sum(self, own: Tensor) -> Tensor:
        return _reduced(own, dist.ReduceOp.SUM)

    def _max(self, own: Tensor) -> Tensor:
        return _reduced(own, dist.ReduceOp.MAX) + 0 * own  # the reduction may drop a NaN

    def _fused(self, points: np.ndarray, resolution: float) -> np.ndarray:
        if self.link is not None:
            return fused_labels(points, None, resolution)
        rows, nowhere = np.arange(self.n), np.zeros((self.n, 1))
        own = np.column_stack([rows, _leaders(super()._fused(points, resolution))])
        leaders = rows
        while True:  # each round carries a group's first row across one more shard
            links = np.concatenate([own, np.column_stack([rows, leaders])])
            known = torch.from_numpy(_leaders(fused_labels(nowhere, links, 0.0)))
            agreed = _reduced(known.to(self.edges.device), dist.ReduceOp.MIN).numpy(force=True)
            if np.array_equal(agreed, leaders):
                return np.unique(leaders, return_inverse=True)[1]
            leaders = agreed


def _leaders(labels: np.ndarray) -> np.ndarray:
    return np.unique(labels, return_index=True)[1][labels]


def _reduced(own: Tensor, operation: dist.ReduceOp.RedOpType) -> Tensor:
    total = own.clone(memory_format=torch.contiguous_format)
    try:
        dist.all_reduce(total, operation)
    except RuntimeError as error:
        raise RuntimeError(
            f"Rank {dist.get_rank()} lost touch with another rank, which has died or stalled. "
            "Look for its error, and resume from the last checkpoint."
        ) from error
    return total
