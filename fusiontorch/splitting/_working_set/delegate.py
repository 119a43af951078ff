"""The contracted problem as an ordinary `Problem`, for any scheme to solve."""

import numpy as np
import torch

from fusiontorch import graphs
from fusiontorch._kernels.dispatch import to_array
from fusiontorch._solve.problem import Problem
from fusiontorch._support.operator import replaced
from fusiontorch.penalties._surrogates import Tangent
from fusiontorch.splitting._base import Scheme, State
from fusiontorch.splitting._groups import first_members, fuse
from fusiontorch.splitting._working_set.inner import Advance
from fusiontorch.splitting._working_set.newton import Newton
from fusiontorch.splitting._working_set.partition import Partition, renumbered

_TIGHTENING = 0.1  # the check needs forces that are truer than its own tolerance


class Delegate(Newton):
    """Another scheme moves the point. Newton's terms give the forces there."""

    state: State

    def __init__(self, partition: Partition, scheme: Scheme) -> None:
        super().__init__(partition)
        self.scheme = scheme

    def start(self, problem: Problem, state: State) -> None:
        super().start(problem, state)
        self.contracted_for: object = None

    def advance(self, budget: int, tol: float, merging: bool) -> Advance:
        partition = self.partition
        if self.contracted_for is not partition.node_of:
            self._contract()
        self.state, count, residual, stalled = self.scheme.run(
            self.contracted, self.state, budget, _TIGHTENING * tol
        )
        settled = residual <= _TIGHTENING * tol
        theta = fuse(self.contracted, self.state, tol)[0] if settled else self.state.theta
        atoms = partition.by_atom(to_array(theta)[self.labels])
        partition.theta = atoms[first_members(partition.node_of, len(partition.theta))]
        self.beta = to_array(self.state.beta.double()).copy()
        self.shift = None if self.shift is None else to_array(self.state.shift.double()).copy()  # type: ignore[union-attr]
        self.active, self.tol, self.descent.tangents = np.arange(len(self.beta)), tol, 0
        self.started = self.flows_are_stale = True
        self._arrange()
        self._measure()
        return Advance(count, residual / _TIGHTENING, self._fused(settled, False), stalled)

    def _contract(self) -> None:
        """Its units are those that share a node in every part."""
        partition, like = self.partition, self.problem.y
        nodes = partition.nodes_of_units()
        self.labels = renumbered(np.unique(nodes, axis=0, return_inverse=True)[1].ravel())
        self.contracted = contracted(self.problem, torch.from_numpy(self.labels))
        theta = partition.by_unit(partition.theta)[
            first_members(self.labels, self.contracted.n_units)
        ]
        shift = None if self.shift is None else like.new_tensor(self.shift)
        theta = like.new_tensor(theta).view(len(theta), -1, like.shape[1])
        state = State(theta, like.new_tensor(self.beta), shift, self.scale)
        self.state = self.scheme.start(self.contracted, state)
        self.contracted_for = partition.node_of


def contracted(problem: Problem, labels: torch.Tensor) -> Problem:
    """The problem whose units are the groups with these labels, on the quotient graph."""
    count, graph, fusion = int(labels.max()) + 1, problem.graph, problem.fusion
    if count == problem.n_units:
        return problem
    if isinstance(graph, graphs.Complete) and not isinstance(fusion, Tangent):
        edges, sizes = graphs.Complete(count).edges, labels.bincount().to(graph.weight)
        weights = graph.weight * sizes[edges].prod(1)
    else:
        edges, weights = labels[graph.edges], graph.weights
    quotient = graphs.from_edges(count, edges, weights)
    if isinstance(fusion, Tangent):  # a new edge's slope is the weighted mean of its old ones'
        keys, between = edges.amin(1) * count + edges.amax(1), edges[:, 0] != edges[:, 1]
        slots = keys[between].unique(return_inverse=True)[1]
        sums = fusion.slopes.new_zeros(quotient.n_edges, fusion.slopes.shape[1])
        sums.index_add_(0, slots, (weights[:, None] * fusion.slopes)[between])
        fusion = Tangent(sums / quotient.weights[:, None], fusion.grouping)
    units, graph = problem._for_rows(labels), problem._own_graph(quotient)
    return replaced(problem, units=units, unit_names=np.arange(count), graph=graph, fusion=fusion)
