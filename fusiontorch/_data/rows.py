"""The data of a fit, by role."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch

from fusiontorch._solve.problem import Problem
from fusiontorch._support.operator import replaced

# Each term is a product of some `Rows.variables`: (2,) is the third, and (2, 2) is its square.
Products = tuple[tuple[int, ...], ...]

_NOT_BY_ROW = ("levels", "names")


@dataclass(frozen=True, kw_only=True, eq=False)
class Rows:
    """Row i has the linear predictor η = z_iᵀΘ + x_iᵀB + offset_i, where Θ depends on its group."""

    y: np.ndarray  # (n, q)
    x: np.ndarray  # (n, p)
    z: np.ndarray  # (n, d); the first column is ones
    weight: np.ndarray  # (n,)
    structure: np.ndarray  # (n, m): variables that may decide the group, but not y within it
    offset: np.ndarray | None = None  # (n, q)
    trials: np.ndarray | None = None  # (n,): y counts the successes among them
    limits: np.ndarray | None = None  # (n, 2): a y at or beyond one of them is only a bound
    unit: np.ndarray | None = None  # (n,), numbered from 0: a unit's rows share its group
    missing: np.ndarray | None = None  # (n, q): True where y is only a guess, which has no say
    classes: np.ndarray | None = None  # (n, sum(levels)): indicators of categorical responses
    levels: tuple[int, ...] = ()  # how many each of those has
    names: tuple[str, ...] = ()  # of z after its ones, and then of x

    @classmethod
    def of(cls, y: np.ndarray, x: np.ndarray, z: np.ndarray, **others: Any) -> Self:
        """With equal weights and no structure, unless those are given."""
        defaults: dict[str, Any] = {"weight": np.ones(len(y)), "structure": np.empty((len(y), 0))}
        return cls(y=y, x=x, z=z, **defaults | others)

    @classmethod
    def of_points(cls, points: np.ndarray, **others: Any) -> Self:
        """Responses with no covariates."""
        return cls.of(points, np.empty((len(points), 0)), np.ones((len(points), 1)), **others)

    @property
    def n(self) -> int:
        """The number of rows."""
        return len(self.y)

    @property
    def design(self) -> np.ndarray:
        """z and then x."""
        return np.column_stack([self.z, self.x])

    @property
    def covariates(self) -> np.ndarray:
        """The design without its ones."""
        return np.column_stack([self.z[:, 1:], self.x])

    @cached_property
    def variables(self) -> np.ndarray:
        """What the shares and the noise may follow: the structure and the covariates, as rows."""
        return np.vstack([self.structure.T, self.z.T[1:], self.x.T])

    @cached_property
    def transposed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """y, z and x with the rows last, which is how NumPy is fastest on few columns."""
        y, z, x = (np.ascontiguousarray(table.T) for table in (self.y, self.z, self.x))
        return y, z, x

    @cached_property
    def are_points(self) -> bool:
        """Whether the rows are just whole points, so that a group's fit is one centre for all."""
        extras = (self.offset, self.limits, self.unit, self.missing)
        bare = self.z.shape[1] + self.x.shape[1] == 1 and all(extra is None for extra in extras)
        return bare and self.y.shape[1] > 1

    @property
    def categories(self) -> np.ndarray:
        """Which columns of z after its ones are a yes or a no for a whole unit, (d − 1,)."""
        z = self.z[:, 1:]
        low, high, first = z.min(0), z.max(0), self.structure.shape[1]
        two_valued = (low < high) & ((z == low) | (z == high)).all(0)
        return (
            two_valued & self.steady[first : first + z.shape[1]] if two_valued.any() else two_valued
        )

    @property
    def is_binary(self) -> bool:
        """Whether y is one yes or no. That says so little of a row's group that, where a structure
        tells the groups, the labels do better without it.
        """
        alone = self.trials is None and self.n_units == self.n
        return alone and bool(((self.y == 0) | (self.y == 1)).all())

    @cached_property
    def censoring(self) -> np.ndarray:
        """−1 where y is only an upper bound, 1 where it is only a lower one, and otherwise 0."""
        if self.limits is None:
            return np.zeros(self.n, np.int8)
        below, above = self.y[:, 0] <= self.limits[:, 0], self.y[:, 0] >= self.limits[:, 1]
        return above.astype(np.int8) - below

    @cached_property
    def at_limits(self) -> tuple[np.ndarray, "Rows"]:
        """Where the censored rows are, and those rows with their limit for y."""
        (places,) = self.censoring.nonzero()
        rows = self.take(places)
        return places, rows.but(y=rows.limited(rows.y))

    @cached_property
    def gaps(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each number m of missing cells, the rows with so many, and which, (rows, m)."""
        if self.missing is None:
            return []
        counts = self.missing.sum(1)
        places = (np.flatnonzero(counts == m) for m in np.unique(counts[counts > 0]))
        return [(own, self.missing[own].nonzero()[1].reshape(len(own), -1)) for own in places]

    def of_response(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """A dear function of the first response, worked out once for each run of equal values."""
        values, lengths = self._response_runs
        return function(values).repeat(lengths)

    def limited(self, y: np.ndarray) -> np.ndarray:
        """Responses (..., n, q), cut off at the rows' limits."""
        return y if self.limits is None else y.clip(self.limits[:, :1], self.limits[:, 1:])

    def terms(self, terms: Products) -> np.ndarray:
        """A row of ones, and then a row for each term, (1 + terms, n)."""
        if terms not in self._terms:
            products = (self.variables[list(term)].prod(0) for term in terms)
            self._terms[terms] = np.vstack([np.ones(self.n), *products])
        return self._terms[terms]

    def but(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return replace(self, **changes)

    def take(self, rows: np.ndarray | slice) -> Self:
        """The rows that an index or a mask picks."""
        names = (name for name in self.__dataclass_fields__ if name not in _NOT_BY_ROW)
        taken = {name: v[rows] for name in names if (v := getattr(self, name)) is not None}
        if self.unit is not None:
            taken["unit"] = ((np.bincount(taken["unit"]) > 0).cumsum() - 1)[taken["unit"]]
        return self.but(**taken)

    def with_columns(self, columns: Any) -> Self:
        """With only those columns of x."""
        own = self.z.shape[1] - 1
        names = self.names and (*self.names[:own], *(self.names[own + c] for c in columns))
        return self.but(x=self.x[:, columns], names=names)

    @cached_property
    def unit_sizes(self) -> np.ndarray:
        """The number of rows in each unit. Without units, each row is one."""
        return np.ones(self.n, int) if self.unit is None else np.bincount(self.unit)

    @property
    def n_units(self) -> int:
        """The number of units."""
        return len(self.unit_sizes)

    @cached_property
    def unit_weight(self) -> np.ndarray:
        """The mean weight of each unit's rows."""
        return self.unit_means(self.weight)

    @cached_property
    def steady(self) -> np.ndarray:
        """Which `variables` are constant within every unit."""
        gaps = self.variables - self.for_rows(self.unit_means(self.variables))
        return np.abs(gaps).max(1) <= 1e-9 * np.abs(self.variables).max(1)

    def unit_sums(self, values: np.ndarray) -> np.ndarray:
        """Values (..., n) added up within each unit."""
        if self.unit is None:
            return values
        order, starts = self._runs
        return np.add.reduceat(values if order is None else values[..., order], starts, -1)

    def unit_totals(self, values: np.ndarray) -> np.ndarray:
        """Likewise, with each row counted by its weight over its unit's."""
        return self.unit_sums(values if self._relative is None else values * self._relative)

    def unit_means(self, values: np.ndarray) -> np.ndarray:
        """Likewise, averaged. Values (..., 1) are the same for all the rows."""
        if self.unit is None or values.shape[-1] == 1:
            return values
        return self.unit_sums(values) / self.unit_sizes

    def for_rows(self, of_units: np.ndarray) -> np.ndarray:
        """The units' values (..., units), repeated for their rows."""
        if self.unit is None:
            return of_units
        in_order = self._runs[0] is None
        return of_units.repeat(self.unit_sizes, -1) if in_order else of_units[..., self.unit]

    def within_units(self) -> Self:
        """The units of several rows, each moved so that its means are those of all the rows."""
        rows = self.take(self.for_rows(self.unit_sizes > 1))

        def moved(table: np.ndarray) -> np.ndarray:
            return table - rows.for_rows(rows.unit_means(table.T)).T + table.mean(0)

        y = moved(rows.y - (0 if rows.offset is None else rows.offset))
        return rows.but(y=y, x=moved(rows.x), z=moved(rows.z), offset=None)

    def to_problem(self, device: Any = "cpu", **terms: Any) -> Problem:
        """The fusion problem with these `terms`. A censored y is taken at its face value."""
        y, weight = self.y, self.weight
        if self.trials is not None:
            y, weight = y / self.trials[:, None], weight * self.trials

        def placed(values: np.ndarray | None) -> Any:
            return None if values is None else torch.from_numpy(values).to(device)

        terms |= {"sample_weight": placed(weight), "offset": placed(self.offset)}
        problem = Problem(placed(y), None, placed(self.z[:, :1]), units=self.unit, **terms)
        # A sample may leave a column constant, which the constructor would refuse.
        return replaced(problem, common=placed(self.x), varying=placed(self.z))

    @cached_property
    def _response_runs(self) -> tuple[np.ndarray, np.ndarray]:
        y = self.y[:, 0]
        firsts = np.flatnonzero(np.r_[True, y[1:] != y[:-1]])
        return y[firsts], np.diff(firsts, append=len(y))

    @cached_property
    def _runs(self) -> tuple[np.ndarray | None, np.ndarray]:
        """The order that sorts the rows by unit, if they need one; and where each unit begins."""
        assert self.unit is not None
        order = None if (np.diff(self.unit) >= 0).all() else self.unit.argsort(kind="stable")
        return order, self.unit_sizes.cumsum() - self.unit_sizes

    @cached_property
    def _relative(self) -> np.ndarray | None:
        if self.unit is None:
            return None
        own = self.for_rows(self.unit_weight)
        relative = np.divide(self.weight, own, out=np.ones(self.n), where=own > 0)
        return None if np.abs(relative - 1).max() < 1e-12 else relative

    @cached_property
    def _terms(self) -> dict[Products, np.ndarray]:
        return {}
