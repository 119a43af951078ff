"""The data in a canonical form, so that nothing downstream depends on units or row order."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from fusiontorch._data.rows import Rows
from fusiontorch._data.scaling import Scaling, rounded
from fusiontorch._tuning import FAR, HANDFUL, SMALLEST_GROUP, SMALLEST_SCALE


@dataclass(frozen=True)
class Table:
    """Standardised rows, sorted. The weights add up to their effective number (Kish, 1965)."""

    rows: Rows
    scaling: Scaling
    position: np.ndarray  # (n,): where each of the user's rows went, before any were left out
    steps: np.ndarray  # (q,): the unit to which each response was rounded, or 0

    @classmethod
    def of(cls, rows: Rows, scaling_of: Callable[[Rows], Scaling] = Scaling.of) -> Self:
        """Standardise rows whose weights are positive."""
        order = rows.y[:, 0].argsort()
        if not np.diff(rows.y[order, 0]).all():
            keys = [rows.missing, rows.classes, rows.offset, rows.trials, rows.limits, rows.weight]
            keys += [rows.structure, rows.x, rows.z[:, 1:], rows.y[:, ::-1]]
            order = np.lexsort(np.column_stack([key for key in keys if key is not None]).T)
        if rows.unit is not None:
            order = order[rows.unit[order].argsort(kind="stable")]
        rows = _with_effective_weights(rows.take(order))
        scaling = scaling_of(rows)
        steps = rounded(_recording_steps(rows.y) / scaling.y_scale) * (not scaling.keeps_y)
        rows = scaling.standardise(rows)
        if rows.limits is not None:  # whatever is nearer to a limit than that is rounded to it
            rows = rows.but(limits=rows.limits + steps * [0.499, -0.499])
        return cls(rows, scaling, np.argsort(order), steps)

    @property
    def n(self) -> int:
        """The number of rows."""
        return self.rows.n

    @property
    def size(self) -> float:
        """The effective number of rows."""
        return float(self.rows.weight.sum())

    @property
    def unit_count(self) -> float:
        """The effective number of units, each of which draws its group once."""
        return float(self.rows.unit_weight.sum())

    @property
    def scale_floor(self) -> np.ndarray:
        """The narrowest noise that each response's precision can show."""
        return np.maximum(SMALLEST_SCALE, 0.5 * self.steps)

    @property
    def pooled(self) -> np.ndarray:
        """What standardising took out of Θ and B, in standard units, (d + p, q)."""
        return self.scaling.pooled / self.scaling.y_scale

    @property
    def response(self) -> np.ndarray:
        """y, on a scale of about 1 on which distances mean something."""
        rows = self.rows
        if not self.scaling.keeps_y:
            return rows.y
        rates = rows.y / (1 if rows.trials is None else rows.trials[:, None])
        rates = rates if rows.offset is None else rates / np.exp(rows.offset)
        logs = np.log1p(rates / (rates.mean() or 1.0))
        return (logs - logs.mean()) / (logs.std() or 1.0)

    def but(self, **changes: Any) -> Self:
        """A copy with some fields of the rows changed."""
        return replace(self, rows=self.rows.but(**changes))

    def part(self, rows: Rows) -> Self:
        """The table of some of its rows."""
        return replace(self, rows=_with_effective_weights(rows))

    def some_units(self, count: int) -> tuple[Self, np.ndarray]:
        """That many whole units, spread evenly over their mean responses; and their numbers."""
        rows = self.rows
        if rows.n_units <= count:
            return self, np.arange(rows.n_units)
        ranked = rows.unit_means(self.response[:, 0]).argsort(kind="stable")
        kept = np.sort(ranked[((np.arange(count) + 0.5) * len(ranked) / count).astype(int)])
        return self.part(rows.take(rows.for_rows(np.isin(np.arange(len(ranked)), kept)))), kept

    def without_strays(self) -> Self:
        """Without the rows that are far from the rest and from each other.

        They are too few to be a group, and even t noise would bend to reach them.
        """
        y, keep = self.rows.y, np.ones(self.n, dtype=bool)
        far = np.abs(y).max(1) >= FAR
        if far.any() and not self.scaling.keeps_y and self.rows.unit is None:
            outer = np.abs(y).max(1) >= 0.75 * FAR  # no other row can be near enough
            gaps = KDTree(y[outer]).query(y[far], [SMALLEST_GROUP], p=np.inf)[0][:, 0]
            keep[far] = gaps <= 0.25 * np.abs(y[far]).max(1)
        return self._only(keep)

    def for_search(self) -> Self:
        """Without what looks like clusters but is not: strays, copied rows and rounding."""
        if self.scaling.keeps_y or self.rows.unit is not None:
            return self
        table = self.without_strays()
        table = table._only(_originals(table.rows))
        # Spreading each rounded value over its interval restores a density.
        exact = (table.rows.censoring == 0)[:, None]
        return table.but(y=table.rows.y + exact * self.steps * _dither(*table.rows.y.shape))

    def _only(self, keep: np.ndarray) -> Self:
        if keep.all() or keep.sum() < len(self.scaling.scale) + 2:
            return self
        return replace(self, rows=self.rows.take(keep))


def _with_effective_weights(rows: Rows) -> Rows:
    weight = rows.weight / rows.weight.max()
    of_units = rows.unit_means(weight)
    return rows.but(weight=weight * of_units.sum() / (of_units @ of_units))


def _dither(n: int, q: int) -> np.ndarray:
    """Multiples of the golden ratio fill an interval most evenly; other columns get shuffled."""
    even = (np.arange(n) * (1 + 5**0.5) / 2) % 1 - 0.5
    rng = np.random.default_rng(0)
    return np.column_stack([even, *(rng.permutation(even) for _ in range(q - 1))])


def _recording_steps(y: np.ndarray) -> np.ndarray:
    """The unit to which each response was rounded, if that has left many ties."""
    steps = np.zeros(y.shape[1])
    if y.shape[1] > 1 and len(np.unique(y, axis=0)) <= HANDFUL:  # points, not a grid
        return steps
    for j, column in enumerate(y.T):
        gaps = np.diff(np.unique(column))
        # Alone, two values are two groups. Beside other responses, they are a yes and a no.
        tied = (y.shape[1] == 1) < len(gaps) <= 0.5 * len(y) - 1
        if tied and np.median(gaps) < 2.5 * gaps.min():  # copies of continuous rows are on no grid
            steps[j] = gaps.min()
    return steps


def _originals(rows: Rows) -> np.ndarray:
    """Which rows are not mere copies. With discrete data, rows also coincide by chance."""
    n, others = rows.n, np.column_stack([rows.covariates, rows.structure, rows.y[:, 1:]])
    repeats = np.r_[False, (np.diff(rows.y[:, 0]) == 0) & (np.diff(others, axis=0) == 0).all(1)]
    firsts = np.flatnonzero(~repeats)
    if len(firsts) == n or len(firsts) <= HANDFUL:
        return np.ones(n, dtype=bool)
    if others.shape[1] and len(np.unique(others[firsts], axis=0)) >= 0.9 * len(firsts):
        return ~repeats
    return np.arange(n) % np.gcd.reduce(np.diff(firsts, append=n)) == 0
