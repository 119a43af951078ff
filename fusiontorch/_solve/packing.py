"""Storing a path's solutions in space that follows their groups, not their rows."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fusiontorch._solve.solution import Solution
from fusiontorch._support.devices import uploaded
from fusiontorch._support.memory import release_free_pages
from fusiontorch.splitting._groups import first_members

_SLACK = 64  # a solution may take 1/_SLACK of a number per row before it gets its own atoms
_BETWEEN_RELEASES = 1 << 23  # entries of Θ, which leave about 100 MB of holes


class Packed(NamedTuple):
    """A solution whose rows are sorted into atoms, which its neighbours on the path share."""

    groups: Solution  # with one Θ for each group, and one label for each atom
    atoms: np.ndarray | None  # (n,); None if `groups` is the solution itself
    leavers: np.ndarray  # (2, k): rows that have split from their atom, and their labels

    def unpacked(self, rows: Tensor | None = None) -> Solution:
        """The solution, for all its rows or for those listed."""
        theta, labels = self.groups.theta, self.groups.labels
        if self.atoms is None:
            if rows is None:
                return self.groups
            return replace(self.groups, theta=theta[rows], labels=labels[rows])
        every = labels.numpy().astype(np.int64).take(self.atoms)
        every[self.leavers[0]] = self.leavers[1]
        labels = uploaded(every if rows is None else every.take(rows.numpy()), theta)
        return replace(self.groups, theta=theta.index_select(0, labels), labels=labels)


def pack(solutions: Iterable[Solution], from_solver: bool) -> Iterator[Packed]:
    """Each solution in turn, so that only one need be whole at a time.

    A solver's groups are known to be numbered from 0, and to have equal rows.
    """
    atoms = leaders = last = np.empty(0, np.int32)
    entries = 0
    for solution in solutions:
        # What is kept of each solution can split the hole that the last one left in the heap.
        if (entries := entries + solution.theta.numel()) > _BETWEEN_RELEASES:
            release_free_pages()
            entries = 0
        if not from_solver and not _is_grouped(solution):
            yield Packed(solution, None, np.empty((2, 0), np.int64))
            continue
        labels = solution.labels.numpy(force=True)
        if not np.array_equal(labels, last):
            members, last, cost = first_members(labels, solution.n_groups), labels, math.inf
            if atoms.shape == labels.shape:
                of_atom = labels[leaders].astype(np.int32)
                moved = np.flatnonzero(of_atom.take(atoms) != labels)
                cost = len(of_atom) + 4 * len(moved)
            if cost > 2 * len(members) + len(labels) // _SLACK:
                atoms, leaders = labels.astype(np.int32), members
                of_atom, moved = atoms[members], members[:0]
            leavers, coarse = np.array([moved, labels[moved]]), torch.from_numpy(of_atom)
        groups = replace(solution, theta=_taken(solution.theta, members), labels=coarse)
        yield Packed(groups, atoms, leavers)


def _taken(theta: Tensor, rows: np.ndarray) -> Tensor:
    if theta.is_cpu and not theta.requires_grad:
        return torch.from_numpy(theta.numpy().take(rows, axis=0))
    return theta.index_select(0, uploaded(rows, theta))


def _is_grouped(solution: Solution) -> bool:
    theta, labels = solution.theta, solution.labels
    if labels.dtype != torch.int64 or labels.shape != theta.shape[:1] or not len(labels):
        return False
    if labels.unique().tolist() != list(range(solution.n_groups)):
        return False
    members = first_members(labels.numpy(force=True), solution.n_groups)
    return torch.equal(_taken(theta, members)[labels], theta)
