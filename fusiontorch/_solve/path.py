"""The sequence of solutions along a λ path."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, overload
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from fusiontorch._solve.packing import Packed, pack
from fusiontorch._solve.solution import Solution


class Path(Sequence[Solution]):
    """The solutions along a grid of λ. Index it or iterate over it.

    It stores each group's Θ once, and how the groups change. A solution's rows are filled in when
    it is asked for.
    """

    def __init__(self, solutions: Iterable[Solution]) -> None:
        self._packed = tuple(pack(solutions, from_solver=False))
        self._rows: Tensor | None = None  # the stored row that each of the path's rows copies
        self._in_use: WeakValueDictionary[int, Solution] = WeakValueDictionary()

    @property
    def lams(self) -> Tensor:
        """Each solution's λ, in float64 on the CPU."""
        lams = [packed.groups.lam for packed in self._packed]
        return torch.tensor(lams, dtype=torch.float64, device="cpu")

    @property
    def n_groups(self) -> Tensor:
        """Each solution's number of groups, on the CPU."""
        return torch.tensor([packed.groups.n_groups for packed in self._packed], device="cpu")

    @property
    def objectives(self) -> Tensor:
        """Each solution's objective, in float64 on the CPU."""
        values = [packed.groups.objective for packed in self._packed]
        return torch.tensor(values, dtype=torch.float64, device="cpu")

    def __len__(self) -> int:
        return len(self._packed)

    @overload
    def __getitem__(self, index: int) -> Solution: ...
    @overload
    def __getitem__(self, index: slice) -> "Path": ...
    def __getitem__(self, index: int | slice) -> "Solution | Path":
        if isinstance(index, slice):
            return self._picked(range(len(self))[index])
        packed = self._packed[index]
        # Solutions compare by identity, so `path.index(path[3])` needs the same object again.
        if (solution := self._in_use.get(id(packed))) is None:
            solution = self._in_use[id(packed)] = packed.unpacked(self._rows)
        return solution

    def __repr__(self) -> str:
        if not self:
            return "Path(0 solutions)"
        first, last = self._packed[0].groups, self._packed[-1].groups
        return (
            f"Path({len(self)} solutions, lam {first.lam:.3g} to {last.lam:.3g}, "
            f"{first.n_groups} to {last.n_groups} groups)"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {"_packed": tuple(map(tuple, self._packed)), "_rows": self._rows}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Path.__init__(self, state.pop("_solutions", ()))  # a pickle may hold whole solutions
        vars(self).update(state)
        self._packed = tuple(Packed(*fields) for fields in self._packed)

    def _picked(self, positions: Iterable[int]) -> "Path":
        """The solutions at these positions."""
        path = path_of((self._packed[k] for k in positions), self._rows)
        path._in_use = self._in_use
        return path

    def _for_rows(self, rows: Any, approximate: bool = False) -> "Path":
        """The path whose row i copies row rows[i] of this one. It keeps its counts of groups."""
        rows, packed = torch.as_tensor(rows), self._packed
        if approximate:
            packed = tuple(p._replace(groups=replace(p.groups, approximate=True)) for p in packed)
        return path_of(packed, (rows if self._rows is None else self._rows[rows]).int())

    def _mapped(self, change: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]) -> "Path":
        """With each solution's Θ (any number, d, q) and B passed through `change`."""

        def changed(packed: Packed) -> Packed:
            theta, beta = change(packed.groups.theta, packed.groups.beta)
            return packed._replace(groups=replace(packed.groups, theta=theta, beta=beta))

        return path_of(map(changed, self._packed), self._rows)


def path_of(packed: Iterable[Packed], rows: Tensor | None = None) -> Path:
    """The path of solutions that are already packed."""
    path = Path(())
    path._packed, path._rows = tuple(packed), rows
    return path
