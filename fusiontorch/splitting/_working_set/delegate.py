"""The contracted problem as an ordinary `Problem`, for any scheme to solve."""

from itertools import chain
from typing import Any

import numpy as np
import torch

from fusiontorch import graphs, penalties
from fusiontorch._kernels.dispatch import to_array
from fusiontorch._solve.problem import Problem
from fusiontorch._support.devices import uploaded
from fusiontorch._support.operator import ModuleT, have_same, replaced
from fusiontorch.penalties._surrogates import Tangent
from fusiontorch.splitting._base import Scheme, State
from fusiontorch.splitting._groups import first_members, fuse
from fusiontorch.splitting._working_set.inner import Advance
from fusiontorch.splitting._working_set.newton import Newton
from fusiontorch.splitting._working_set.partition import Partition, renumbered

_TIGHTENING = 0.1  # the check needs forces that are truer than its own tolerance


class Delegate(Newton):
    """Another scheme moves the point, on the problem's own device.

    Newton's terms give the forces at the end, on a copy of the problem on the host.

    Attributes:
        source: the problem on its own device.
    """

    source: Problem
    state: State

    def __init__(self, partition: Partition, scheme: Scheme) -> None:
        super().__init__(partition)
        self.scheme, self.contracted_for = scheme, np.empty(0, int)

    def start(self, problem: Problem, state: State) -> None:
        super().start(problem, state)
        self.is_stale = True

    def advance(self, budget: int, tol: float, merging: bool) -> Advance:
        partition, used = self.partition, 0
        if self.is_stale or self.contracted_for is not partition.node_of:
            self._contract()
        goal = tol * (_TIGHTENING if partition.splits else 1.0)
        while True:
            self.state, count, residual, stalled = self.scheme.run(
                self.contracted, self.state, budget - used, goal
            )
            if (used := used + count) >= budget or stalled or not residual > goal:
                break
        theta = fuse(self.contracted, self.state, tol)[0] if residual <= goal else self.state.theta
        atoms = partition.by_atom(to_array(theta)[self.labels])
        partition.theta = atoms[first_members(partition.node_of, len(partition.theta))]
        self.beta = to_array(self.state.beta.double()).copy() if len(self.beta) else self.beta
        self.shift = None if self.shift is None else to_array(self.state.shift.double()).copy()  # type: ignore[union-attr]
        labels = self._settle(tol) if residual <= goal else None
        return Advance(used, residual * tol / goal, labels, stalled)

    def objective(self) -> float:
        """The quotient graph lacks the edges within the nodes, which cost nothing."""
        if self.fusion.cost(0.0) or self.source.y.is_cpu:
            return super().objective()
        state = self._point()
        return self.contracted(state.theta, state.beta, state.shift).item()

    def _settle(self, tol: float) -> np.ndarray | None:
        """Which nodes have fused."""
        if not self.partition.splits:
            return self.partition.ties()
        self.active, self.tol, self.descent.tangents = np.arange(len(self.beta)), tol, 0
        self.started = self.flows_are_stale = True
        self._arrange()
        self._measure()
        return self._fused(settled=True, merging=False)

    def _contract(self) -> None:
        """Its units are those that share a node in every part."""
        partition, memory = self.partition, None
        if self.contracted_for is partition.node_of:  # the scheme's duals then still fit
            memory = self.state.memory
        nodes = partition.nodes_of_units()
        self.labels = renumbered(np.unique(nodes, axis=0, return_inverse=True)[1].ravel())
        self.contracted = contracted(self.source, uploaded(self.labels, self.source.y))
        self.state = self.scheme.start(self.contracted, self._point().replace(memory=memory))
        self.contracted_for, self.is_stale = partition.node_of, False

    def _point(self) -> State:
        """The partition's, for the units of the contracted problem."""
        partition, y = self.partition, self.source.y
        members = first_members(self.labels, self.contracted.n_units)
        theta = partition.by_unit(partition.theta)[members].reshape(len(members), -1, y.shape[1])
        shift = None if self.shift is None else uploaded(self.shift.copy(), y, y.dtype)
        own, beta = (uploaded(values.copy(), y, y.dtype) for values in (theta, self.beta))
        return State(own, beta, shift, self.scale)


def on_host(problem: Problem, last: tuple[Problem, Problem] | None) -> Problem:
    """A copy on the CPU. What it shares with the `last` problem, it takes from the last copy."""
    if problem.y.is_cpu:
        return problem

    def copied(name: str) -> Any:
        if last is not None and have_same(problem, last[0], name):
            return getattr(last[1], name)
        if isinstance(part := getattr(problem, name), Tangent):
            return Tangent(part.slopes.cpu(), part.grouping)
        if isinstance(part, penalties.Penalty):
            return _moved(part)._fixed_on(torch.device("cpu"))
        return _moved(part) if isinstance(part, torch.nn.Module) else part.cpu()

    parts = problem._buffers | problem._modules
    return replaced(problem, **{name: copied(name) for name in parts if parts[name] is not None})


def _moved(module: ModuleT) -> ModuleT:
    """A copy on the CPU, that leaves the original and its parameters where they are."""
    tensors = chain(module.named_buffers(recurse=False), module.named_parameters(recurse=False))
    twin = replaced(module, **{name: _moved(child) for name, child in module.named_children()})
    twin._parameters.clear()
    twin._buffers.update({name: tensor.detach().cpu() for name, tensor in tensors})
    return twin


def contracted(problem: Problem, labels: torch.Tensor) -> Problem:
    """The problem whose units are the groups with these labels, on the quotient graph."""
    count, graph, fusion = int(labels.max()) + 1, problem.graph, problem.fusion
    if count == problem.n_units:
        return problem
    if isinstance(graph, graphs.Complete) and not isinstance(fusion, Tangent):
        edges = torch.triu_indices(count, count, 1, device=labels.device).T
        sizes = labels.bincount().to(graph.weight)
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
