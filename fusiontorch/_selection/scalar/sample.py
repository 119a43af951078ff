"""A table with one response, as vectors."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fusiontorch._selection.table import Table


@dataclass(frozen=True)
class Sample:
    """Standardised data, sorted by row."""

    x: np.ndarray  # (n, p)
    y: np.ndarray  # (n,)
    weight: np.ndarray  # (n,)
    pooled_slopes: np.ndarray  # (p,): what standardising took out of y
    scale_floor: float

    @classmethod
    def of(cls, table: Table) -> Self:
        """The view of a table with one response and no varying slopes."""
        rows, slopes = table.rows, table.units.pooled[1:, 0] / table.units.y_scale
        return cls(rows.x, rows.y[:, 0], rows.weight, slopes, table.scale_floor.item())

    @property
    def n(self) -> int:
        """The number of rows."""
        return len(self.y)

    @property
    def data(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x, y and the weights."""
        return self.x, self.y, self.weight
