"""Storing a path's solutions in space that follows their groups, not their rows."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from fusiontorch._solution import Solution

_SLACK = 64  # a solution may take 1/_SLACK of a number per row before it gets its own atoms


class Packed(NamedTuple):
    """A solution whose rows are sorted into atoms, which its neighbours on the path share."""

    groups: Solution  # with one Θ for each group, and one label for each atom
    atoms: Tensor | None  # (n,); None if `groups` is the solution itself
    strays: Tensor  # (2, k): rows that have split from their atom, and their labels

    def unpacked(self, rows: Tensor | None = None) -> Solution:
        """The solution, for all its rows or for those listed."""
        theta, labels = self.groups.theta, self.groups.labels
        if self.atoms is None:
            if rows is None:
                return self.groups
            return replace(self.groups, theta=theta[rows], labels=labels[rows])
        labels = labels.index_select(0, self.atoms).long()
        labels[self.strays[0]] = self.strays[1]
        labels = labels if rows is None else labels.index_select(0, rows)
        return replace(self.groups, theta=theta.index_select(0, labels), labels=labels)


def pack(solutions: Iterable[Solution], from_solver: bool) -> Iterator[Packed]:
    """Each solution in turn, so that only one need be whole at a time.

    A solver's groups are known to be numbered from 0, and to have equal rows.
    """
    atoms, leaders, last = None, torch.empty(0), None
    for solution in solutions:
        theta, labels = solution.theta, solution.labels
        if not from_solver and not _is_grouped(solution):
            yield Packed(solution, None, labels.new_empty(2, 0))
            continue
        if last is None or not _same(labels, last):
            firsts, last = _first_rows(labels, solution.n_groups), labels
            cost = math.inf
            if atoms is not None and atoms.shape == labels.shape and atoms.device == labels.device:
                of_atom = labels[leaders].int()
                (moved,) = (of_atom.index_select(0, atoms) != labels).nonzero(as_tuple=True)
                cost = len(of_atom) + 4 * len(moved)
            if cost > 2 * len(firsts) + len(labels) // _SLACK:
                atoms, leaders = labels.int(), firsts
                of_atom, moved = atoms[firsts], firsts[:0]
            strays = torch.stack([moved, labels[moved]])
        yield Packed(replace(solution, theta=theta[firsts], labels=of_atom), atoms, strays)


def _same(a: Tensor, b: Tensor) -> bool:
    return a is b or (a.device == b.device and torch.equal(a, b))


def _is_grouped(solution: Solution) -> bool:
    theta, labels = solution.theta, solution.labels
    if labels.dtype != torch.int64 or labels.shape != theta.shape[:1] or not len(labels):
        return False
    if labels.unique().tolist() != list(range(solution.n_groups)):
        return False
    return torch.equal(theta[_first_rows(labels, solution.n_groups)][labels], theta)


def _first_rows(labels: Tensor, count: int) -> Tensor:
    rows = torch.arange(len(labels), device=labels.device)
    return rows.new_full((count,), len(rows)).scatter_reduce_(0, labels, rows, "amin")
