"""Whether flows within the groups can balance their atoms' forces, and where to split if not."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from fusiontorch._kernels import cuts, flows, pairs
from fusiontorch._kernels.components import group_sums
from fusiontorch._kernels.flows import FlowNetwork
from fusiontorch._kernels.springs import unrolled
from fusiontorch.splitting._base import affordable
from fusiontorch.splitting._working_set.inner import Forces
from fusiontorch.splitting._working_set.pairs import near_pairs
from fusiontorch.splitting._working_set.partition import Partition, renumbered

_ROUNDS = 5  # of routing and sweeping, before a group is split
_DENSE = 12  # edges an atom, from which a sweep is dear but goes a long way
_TRIES = 2  # at splitting by the flows, before a group is taken apart
_NUDGE = 0.1  # of the step that would relieve the pieces


class Verdict(NamedTuple):
    """The worst group's unbalanced force, in allowances, and how to split if that is over 1."""

    excess: float
    pieces: np.ndarray | None = None  # (atoms,): the new nodes
    moves: np.ndarray | None = None  # (atoms, width): a step that opens the splits


def check(partition: Partition, labels: np.ndarray, forces: Forces, failures: int) -> Verdict:
    """Check the groups of nodes that have the same label, after `failures` checks at this λ."""
    balance = _Balance(partition, labels, forces)
    if not balance.doubtful().any():
        return Verdict(float(balance.excess().max()))
    exact = partition.width == 1 and forces.hold > 0
    if not forces.hold:
        pieces = np.arange(len(balance.groups))
    elif partition.fine is not None:
        pieces = (
            _cut(balance, partition.fine) if exact else _ascend(balance, partition.fine, failures)
        )
    elif exact:
        pieces = _sort(balance, partition.link * forces.hold)  # type: ignore[operator]
    else:
        pieces = _ascend(balance, _cliques(balance, partition.link), failures)  # type: ignore[arg-type]
    return _split(partition, balance, pieces, exact, give_up=failures >= _TRIES and not exact)


class _Balance:
    """The force on each atom that the flows leave unbalanced, apart from its group's mean.

    The inner solver answers for that mean, and for the groups whose nodes are single atoms.
    """

    def __init__(self, partition: Partition, labels: np.ndarray, forces: Forces) -> None:
        self.groups, self.forces, self.left = labels.take(partition.node_of), forces, forces.of_loss
        self.sizes = np.bincount(labels, partition.sizes)
        self.has_nodes = np.bincount(labels) < self.sizes
        # On all pairs the other groups pull a group's atoms alike, so the mean has their forces.
        if partition.fine is not None:
            slopes = np.append(forces.slopes, forces.hold).take(partition.into)
            flows.drain(partition.fine, slopes, self.left)
        self.left -= self.means(self.groups)

    def means(self, labels: np.ndarray) -> np.ndarray:
        """For each atom, the mean of what is left among those with its label."""
        counts = np.bincount(labels)[:, None]
        return (group_sums(labels, self.left, len(counts)) / np.maximum(counts, 1)).take(labels, 0)

    def excess(self) -> np.ndarray:
        """Each group's root mean square of what is left, in allowances."""
        squares = np.einsum("ac,ac->a", self.left, self.left) / self.forces.allowance**2
        return np.sqrt(np.bincount(self.groups, squares) / self.sizes) * self.has_nodes

    def doubtful(self) -> np.ndarray:
        """Which groups are not yet in balance."""
        return self.excess() > 1

    def edges_in_doubt(self, network: FlowNetwork) -> np.ndarray:
        """The numbers of the edges within those groups."""
        names = np.where(self.doubtful(), np.arange(len(self.sizes)), -1).take(self.groups)
        heads = names.take(network.heads)
        return np.flatnonzero((heads == names.take(network.tails)) & (heads >= 0))


def _sort(balance: _Balance, hold: float) -> np.ndarray:
    """Scalars on all pairs: the k largest of m forces may sum to at most hold·k·(m − k).

    What they have beyond that is an isotonic regression, whose blocks are the best pieces.
    """
    left, groups = balance.left[:, 0], balance.groups
    order, ends = np.lexsort([left, groups]), balance.sizes.astype(np.int64).cumsum()
    pieces = np.zeros(len(left), np.int64)
    for group in np.flatnonzero(balance.doubtful()):
        size = int(balance.sizes[group])
        atoms = order[ends[group] - size : ends[group]]
        if left[atoms[-1]] - left[atoms[0]] <= hold * size:
            left[atoms] = 0.0
            continue
        fit = isotonic_regression(left[atoms] - hold * np.arange(1 - size, size, 2))
        left[atoms], pieces[atoms] = fit.x, np.arange(len(fit.weights)).repeat(np.diff(fit.blocks))
    return pieces


def _cliques(balance: _Balance, link: float) -> FlowNetwork:
    """Vectors on all pairs: the edges of the groups in doubt, with flows (g_i − g_j) / m.

    Those balance a group of m, if they fit. That is sure if no g is longer than m/2 capacities.
    """
    left, groups, hold = balance.left, balance.groups, balance.forces.hold
    strong = np.linalg.norm(left, axis=1) > 0.5 * link * hold * balance.sizes.take(groups)
    left[(np.bincount(groups, strong) == 0).take(groups)] = 0.0
    atoms = np.flatnonzero(balance.doubtful().take(groups)).astype(np.uint32)
    heads = tails = atoms
    if len(atoms):
        ends = near_pairs(groups[atoms, None].astype(float), 0.5, 64 + 32 * left.shape[1])
        heads, tails = (atoms.take(end) for end in ends)
    flow = left.take(heads, axis=0) - left.take(tails, axis=0)
    least = hold * balance.sizes.take(groups.take(heads))
    flow /= np.maximum(least, np.sqrt(np.einsum("ec,ec->e", flow, flow)) / link)[:, None]
    network = FlowNetwork(heads, tails, np.full(len(heads), link), flow)
    flows.drain(network, np.array([hold]), left)
    return network


def _ascend(balance: _Balance, network: FlowNetwork, failures: int) -> np.ndarray:
    """Vectors: improve the flows for a while. The pieces are what edges with room hold together."""
    left, unroll = balance.left, unrolled(balance.left.shape[1])
    compliance = np.full(len(left), balance.forces.hold)
    for round_ in range(_ROUNDS + failures):
        if not len(edges := balance.edges_in_doubt(network)):
            break
        part = network.only(edges)
        if round_:
            room = part.weights - np.sqrt(np.einsum("ec,ec->e", part.flow, part.flow))
            roomiest = np.unique(pairs.stiffest(len(left), part.heads, part.tails, room, 3))
            roomiest = roomiest[roomiest >= 0]
            flows.send_along_forest(
                part, roomiest[np.argsort(-room[roomiest])], balance.forces.hold, left
            )
        dense = len(edges) > _DENSE * balance.sizes[balance.doubtful()].sum()
        first, boost = (2, 1.0) if dense else (10, 1.5)
        count = int(first * 1.5**round_)
        at_once = affordable(count, 50 * part.flow.size)
        for _ in range(0, count, at_once):
            flows.sweep(unroll, part, compliance, boost, left, at_once)
        network.flow[edges] = part.flow
    part = network.only(balance.edges_in_doubt(network))
    return part.components(len(left), flows.holding(unroll, part, left, 0.0))


def _cut(balance: _Balance, network: FlowNetwork) -> np.ndarray:
    """Scalars: a maximum flow, whose minimum cut is the best split."""
    edges, hold, left = balance.edges_in_doubt(network), balance.forces.hold, balance.left[:, 0]
    part, heights = network.only(edges), np.empty(len(left), np.int64)
    room = hold * np.column_stack([part.weights - part.flow[:, 0], part.weights + part.flow[:, 0]])
    arcs = cuts.arcs(len(left), part.heads, part.tails)
    negligible = 0.1 * balance.forces.allowance.min()
    while not cuts.push(*arcs, room.ravel(), left, negligible, heights):
        pass
    network.flow[edges, 0] = (room[:, 1] - room[:, 0]) / (2 * hold)
    side = heights < len(left)
    return part.components(len(left), side.take(part.heads) == side.take(part.tails))


def _split(
    partition: Partition, balance: _Balance, pieces: np.ndarray, exact: bool, give_up: bool
) -> Verdict:
    """Divide the failing groups' nodes along the pieces.

    If those cut none of a group's nodes, an `exact` check has found only the inner solver's own
    error. Any other check has not settled the matter, and the group is taken apart.
    """
    excess, groups, atoms = balance.excess(), balance.groups, np.arange(len(pieces))
    failing = excess > 1
    if not failing.any():
        return Verdict(float(excess.max()))
    some_piece = np.empty(len(partition.theta), np.int64)
    some_piece[partition.node_of] = pieces
    cut = np.bincount(groups, pieces != some_piece.take(partition.node_of)) > 0
    if exact and not (failing := failing & cut).any():
        return Verdict(1.0)
    apart = (failing & (~cut | give_up)).take(groups)
    pieces = np.where(failing.take(groups), pieces + 1, 0)
    nodes = renumbered(np.where(apart, -1 - atoms, pieces * len(atoms) + partition.node_of))
    moves = (
        _NUDGE * balance.forces.compliance * balance.means(nodes) * ((pieces > 0) & ~apart)[:, None]
    )
    return Verdict(float(excess[failing].max()), nodes, moves)
