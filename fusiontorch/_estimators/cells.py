"""How a clustering reads a table: which terms it uses, as numbers or as categories."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from sklearn.impute import KNNImputer

from fusiontorch._data.rows import Rows
from fusiontorch._estimators.columns import Columns
from fusiontorch._fitting.relevance import relevant
from fusiontorch._state.stored import by_fields
from fusiontorch._tuning import FEW_ROWS, HANDFUL, MANY_ROWS


@dataclass(frozen=True)
class Cells:
    """Terms are as `Columns.encode` gives them, with NaN for a missing cell."""

    numbers: np.ndarray  # the terms that are used as numbers
    flags: np.ndarray  # those that are indicators of a category, or have two values
    owners: np.ndarray  # the column of each flag
    ends: np.ndarray  # (2, flags): its value for no, and for yes

    @classmethod
    def of_numbers(cls, numbers: np.ndarray) -> Self:
        """With no categories."""
        return cls(numbers, np.empty(0, int), np.empty(0, int), np.empty((2, 0)))

    @classmethod
    def of(cls, terms: np.ndarray, columns: Columns, mixed: bool) -> tuple[Self, list[str]]:
        """Also the columns that vary but are left out. Only a mixture can take `mixed` kinds."""
        ends = np.array([np.fmin.reduce(terms), np.fmax.reduce(terms)])
        varies, sources = ends[0] < ends[1], columns.sources
        some = terms[np.lexsort(terms.T[:HANDFUL])[:: -(-len(terms) // MANY_ROWS)]]
        # So few distinct rows are points, whatever their values.
        if not mixed or len(np.unique(np.nan_to_num(some), axis=0)) <= HANDFUL:
            return cls.of_numbers(np.flatnonzero(varies)), []
        two_valued = ((terms == ends[0]) | (terms == ends[1]) | np.isnan(terms)).all(0)
        used = np.zeros_like(varies)
        used[varies] = relevant(some[:, varies], sources[varies], two_valued[varies])
        flags = np.flatnonzero(used & two_valued)
        cells = cls(np.flatnonzero(used & ~two_valued), flags, sources[flags], ends[:, flags])
        return cells, [columns.names[c] for c in np.setdiff1d(sources[varies], sources[used])]

    def rows(self, terms: np.ndarray, guess: bool = False) -> Rows:
        """A gap holds zero or, if asked for, a `guess` that lets the rows have neighbours."""
        y = terms[:, self.numbers] if len(self.numbers) else np.full((len(terms), 1), np.nan)
        missing = np.isnan(y)
        y = _guessed(y) if guess and missing.any() and len(self.numbers) else np.nan_to_num(y)
        rows = Rows.of_points(y, missing=missing if missing.any() else None)
        if not len(self.flags):
            return rows
        yes = ((terms[:, self.flags] - self.ends[0]) / np.ptp(self.ends, axis=0)).clip(0, 1)
        blocks = np.split(yes, 1 + np.flatnonzero(np.diff(self.owners)), axis=1)
        blocks = [np.column_stack([1 - block.sum(1), block]) for block in blocks]
        levels = tuple(block.shape[1] for block in blocks)
        return rows.but(classes=np.nan_to_num(np.hstack(blocks)), levels=levels)


CELLS = by_fields(Cells, "numbers", "flags", "owners", "ends")


def _guessed(y: np.ndarray) -> np.ndarray:
    """Each gap takes the value of the nearest row that has one. A mean would make false lines."""
    centre, scale = np.nanmean(y, axis=0), np.nanstd(y, axis=0)
    standard = (y - centre) / scale
    donors = standard[np.lexsort(standard.T)[:: -(-len(y) // (2 * FEW_ROWS))]]
    guesses = KNNImputer(n_neighbors=1, keep_empty_features=True).fit(donors).transform(standard)
    return np.where(np.isnan(y), centre + scale * guesses, y)
