"""The groups that are held together, and the graph between them."""

import math
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from fusiontorch import graphs
from fusiontorch._kernels import flows, fused_labels
from fusiontorch._kernels.components import group_sums, labels_of
from fusiontorch._kernels.dispatch import to_array
from fusiontorch._kernels.flows import FlowNetwork
from fusiontorch._solve.problem import Problem
from fusiontorch._support.memory import require_room
from fusiontorch.penalties._surrogates import Tangent
from fusiontorch.splitting._groups import first_members
from fusiontorch.splitting._working_set.pairs import near_pairs

_MARGIN = 1.5  # pairs are listed out to this multiple of the penalty's reach
_CACHED_UNITS = 5000  # beyond which it matters where in memory a unit's neighbours lie


class Partition:
    """Atoms, sorted into nodes that each have one value.

    An atom is what fuses as a whole: a unit's Θ or, component-wise, one coordinate of it. Each
    coordinate is then a part, with its own copy of the graph, and the parts' atoms lie end to end.

    Attributes:
        order: the units, in the order of their atoms.
        node_of: each atom's node. Nodes are numbered in order of first appearance.
        theta: each node's value, (nodes, width).
        sizes: the atoms in each node.
        network: the edges between the nodes. Of all pairs, only those that may pull are listed.
        link: the weight of every pair of atoms, or None if the graph lists its edges.
        fine: the listed edges between the atoms, if nodes may split.
        into: the edge of `network` that each of those is part of, or −1 within a node.
    """

    network: FlowNetwork
    sizes: np.ndarray
    _listed_at: np.ndarray  # the nodes' values when the pairs were listed
    _listed_within: float  # how near they then had to be

    def __init__(self, problem: Problem, theta: np.ndarray, splits: bool) -> None:
        """Atoms that are equal in `theta` (units, d, q), and joined, share a node."""
        columns = problem.d * problem.q
        self.width = columns if problem.fusion.grouping == "group" else 1
        self.parts, self.splits = columns // self.width, splits
        self.order = _neighbours_together(problem.graph)
        self._place = first_members(self.order, len(self.order))
        self.theta = self.by_atom(theta)
        self.node_of, self.sizes = np.arange(len(self.theta)), np.ones(len(self.theta))
        self.fine: FlowNetwork | None = None
        self.take_graph(problem)
        self.merge(self.ties())

    def ties(self) -> np.ndarray:
        """Labels for the nodes that are equal, and joined."""
        if self.link is not None:
            parts = np.split(self.theta, 1 + np.flatnonzero(np.diff(self.part_of)))
            labels = (fused_labels(v, None, 0.0) + k * len(self.theta) for k, v in enumerate(parts))
            return renumbered(np.r_[*labels])
        heads, tails = self.network.heads, self.network.tails
        tied = np.ones(len(heads), bool)
        for column in self.theta.T:
            tied &= column.take(heads) == column.take(tails)
        return self.network.components(len(self.theta), tied)

    def by_atom(self, of_units: np.ndarray) -> np.ndarray:
        """A copy of values (units, d, q) as (atoms, width)."""
        values = of_units.reshape(len(of_units), self.parts, self.width).take(self.order, axis=0)
        return np.ascontiguousarray(values.swapaxes(0, 1), np.float64).reshape(-1, self.width)

    def by_unit(self, of_nodes: np.ndarray) -> np.ndarray:
        """Values (nodes, width) as (units, d·q)."""
        return of_nodes.take(self.nodes_of_units(), axis=0).reshape(len(self.order), -1)

    def nodes_of_units(self) -> np.ndarray:
        """Each unit's node in each part, (units, parts)."""
        return self.node_of.reshape(self.parts, -1).T.take(self._place, axis=0)

    @property
    def n_edges(self) -> int:
        """At most how many edges join the nodes, whether they are listed or not."""
        count = len(self.theta)
        return len(self.network.heads) if self.link is None else count * (count - 1) // 2

    @property
    def part_of(self) -> np.ndarray:
        """Each node's part."""
        firsts = self.node_of[:: len(self.node_of) // self.parts]
        return firsts.searchsorted(np.arange(len(self.theta)), "right") - 1

    def take_graph(self, problem: Problem) -> None:
        """Use the problem's edges and weights, and keep what is known of the flows."""
        graph, fusion = problem.graph, problem.fusion
        self.link: float | None = None
        if isinstance(graph, graphs.Complete) and not isinstance(fusion, Tangent):
            self.link, self.fine = graph.weight.item(), None
            self._forget_pairs()
            return
        require_room(self.parts * graph.n_edges, edge_bytes(self.width), problem.y.device)
        starts = graph.n * np.arange(self.parts, dtype=np.uint32)[:, None]
        ends = self._place.astype(np.uint32).take(graph.edges.numpy().T)
        by_head = _stable_order(np.minimum(*ends))
        heads, tails = ((starts + end.take(by_head)).ravel() for end in ends)
        weights = graph.weights.double().expand(self.parts, -1)
        weights = weights * fusion.slopes.T if isinstance(fusion, Tangent) else weights
        listed = to_array(weights).take(by_head, axis=1).ravel()
        atoms = FlowNetwork(heads, tails, listed, np.zeros((len(heads), self.width)))
        if self.fine is not None and len(self.fine.heads) == len(heads):
            lengths = np.linalg.norm(self.fine.flow, axis=1)
            share = atoms.weights / np.maximum(np.maximum(lengths, atoms.weights), 1e-300)
            np.multiply(self.fine.flow, share[:, None], out=atoms.flow)
        self.fine = atoms if self.splits else None
        self._contract(atoms, self.node_of)

    def share_flows(self) -> None:
        """Hand the flows between the nodes down to the atoms' own edges."""
        if self.fine is not None:
            flows.share_out(self.network, self.node_of, self.into, self.fine)

    def merge(self, labels: np.ndarray) -> None:
        """Make one node, at their mean, of the nodes that share a label."""
        count = int(labels.max()) + 1
        if count == len(labels):
            return
        members = first_members(labels, count)
        sizes, base = np.bincount(labels, self.sizes), self.theta[members]
        offsets = self.sizes[:, None] * (self.theta - base.take(labels, axis=0))
        self.theta = base + group_sums(labels, offsets, count) / sizes[:, None]
        self.node_of, self.sizes = labels.take(self.node_of), sizes
        if self.fine is not None:
            self._contract(self.fine, self.node_of)
        elif self.link is None:
            self._contract(self.network, labels)
        else:  # all pairs are alike, so the edges between the first members stand for the rest
            stays, network = np.zeros(len(labels), bool), self.network
            stays[members] = True
            kept = np.flatnonzero(stays.take(network.heads) & stays.take(network.tails))
            heads, tails, weights, flow = network.only(kept)
            heads, tails = (labels.astype(np.uint32).take(ends) for ends in (heads, tails))
            whole = self.link * sizes[heads] * sizes[tails]
            flow *= (whole / weights)[:, None]
            self.network = FlowNetwork(heads, tails, whole, flow)
            self._listed_at = self._listed_at[members]

    def split(self, pieces: np.ndarray, moves: np.ndarray) -> None:
        """Make a node of each piece of a node. `moves` (atoms, width) sets them apart."""
        count = int(pieces.max()) + 1
        members = first_members(pieces, count)
        self.theta = self.theta[self.node_of[members]] + moves[members]
        self.node_of, self.sizes = pieces, np.bincount(pieces).astype(np.float64)
        if self.fine is None:
            self._forget_pairs()
        else:
            self._contract(self.fine, pieces)

    def list_pairs(self, reach: float) -> bool:
        """List all pairs of nodes within `reach`, unless they surely are. Says if it did."""
        if self.link is None or self._listed_within == math.inf:
            return False
        moves = self.theta - self._listed_at
        moved = np.sqrt(np.square(moves - moves.mean(0)).sum(1).max())
        if reach + 2 * moved <= self._listed_within:
            return False
        firsts = [*self.node_of[:: len(self.node_of) // self.parts], len(self.theta)]
        size, within, ends = edge_bytes(self.width), _MARGIN * reach, []
        for first, last in pairwise(firsts):
            ends.append(
                np.array(near_pairs(self.theta[first:last], within, size)) + np.uint32(first)
            )
        heads, tails = np.concatenate(ends, axis=1)
        weights = self.link * self.sizes[heads] * self.sizes[tails]
        self.network = FlowNetwork(heads, tails, weights, np.zeros((len(heads), self.width)))
        complete = len(heads) == sum(k * (k - 1) // 2 for k in np.diff(firsts))
        self._listed_at, self._listed_within = self.theta.copy(), math.inf if complete else within
        return True

    def unlisted_weight(self) -> float:
        """That of the pairs of atoms in different nodes that no edge of `network` stands for."""
        if self.link is None or self._listed_within == math.inf:
            return 0.0
        sizes, (heads, tails, _, _) = self.sizes, self.network
        pairs = (len(self.node_of) ** 2 / self.parts - sizes @ sizes) / 2
        return self.link * float(pairs - sizes.take(heads) @ sizes.take(tails))

    def _forget_pairs(self) -> None:
        nobody = np.empty(0, np.uint32)
        self.network = FlowNetwork(nobody, nobody, np.empty(0), np.empty((0, self.width)))
        self._listed_at, self._listed_within = self.theta, -1.0

    def _contract(self, network: FlowNetwork, labels: np.ndarray) -> None:
        fields, into = flows.contracted(network, labels, len(self.theta))
        self.network = FlowNetwork(*fields)
        self.into = into[: None if network is self.fine else 0].copy()


def _neighbours_together(graph: graphs.Graph) -> np.ndarray:
    """An order of the units in which the passes over the edges stay within the cache."""
    if graph.n < _CACHED_UNITS or isinstance(graph, graphs.Complete):
        return np.arange(graph.n)
    joined = sparse.coo_array((np.ones(graph.n_edges, bool), graph.edges.numpy().T), (graph.n,) * 2)
    return reverse_cuthill_mckee(joined.tocsr()).astype(np.int64)


def _stable_order(keys: np.ndarray) -> np.ndarray:
    """A stable argsort of uint32 keys. NumPy sorts values ten times as fast as it sorts indices."""
    tagged = (keys.astype(np.uint64) << 32) | np.arange(len(keys), dtype=np.uint64)
    return np.sort(tagged).astype(np.uint32)


def edge_bytes(width: int) -> int:
    """The most memory that an edge takes, while nodes merge."""
    return 128 + 24 * width


def renumbered(keys: np.ndarray) -> np.ndarray:
    """Labels for the distinct keys, in order of first appearance."""
    count = int(keys.max()) + 1
    if keys.min() < 0 or count > len(keys):
        distinct, keys = np.unique(keys, return_inverse=True)
        count = len(distinct)
    return labels_of(first_members(keys, count).take(keys))
