"""What the cells that a row has say of those that it lacks, if they are correlated."""

from typing import NamedTuple

import numpy as np

from fusiontorch._data.rows import Rows


class Completed(NamedTuple):
    """The residuals of rows with gaps, in each of K groups."""

    residual: np.ndarray  # (K, q, n), with each gap at its conditional mean
    log_volume: np.ndarray  # (K or 1, 1, n): half the log determinant of the gaps' scatter
    scatters: list[np.ndarray]  # those, (K or 1, rows, m, m), for each of `Rows.gaps`


def completed(rows: Rows, residual: np.ndarray, precision: np.ndarray) -> Completed:
    """`precision` is the inverse of the scatter, (K or 1, q, q)."""
    assert rows.missing is not None
    residual = residual * ~rows.missing.T
    forces, volume, scatters = precision @ residual, np.zeros((len(precision), 1, rows.n)), []
    for places, columns in rows.gaps:
        scatter = np.linalg.inv(precision[:, columns[:, :, None], columns[:, None]])
        means = scatter @ forces[:, columns, places[:, None], None]
        residual[:, columns, places[:, None]] = -means[..., 0]
        volume[:, 0, places] = np.linalg.slogdet(scatter)[1] / 2
        scatters.append(scatter)
    return Completed(residual, volume, scatters)


def unseen_scatter(rows: Rows, scatters: list[np.ndarray], counts: np.ndarray) -> np.ndarray:
    """What the gaps' spread about those means adds to each group's sums of products, (K, q, q)."""
    q = rows.y.shape[1]
    sums = np.zeros((len(counts), q * q))
    for (places, columns), scatter in zip(rows.gaps, scatters, strict=True):
        cells = (columns[:, :, None] * q + columns[:, None]).ravel()
        for total, own in zip(sums, counts[:, places, None, None] * scatter, strict=True):
            total += np.bincount(cells, own.ravel(), q * q)
    return sums.reshape(-1, q, q)
