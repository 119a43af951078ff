"""Clusters of (x, y) together, for groups that differ in their covariates.

The pooled slope runs through all such groups, and its residuals hide them.
"""

from collections.abc import Iterator

import numpy as np

from fusiontorch._data.sampling import k_means
from fusiontorch._data.table import Table
from fusiontorch._tuning import PLAIN


def joint_partitions(table: Table, rng: np.random.RandomState) -> Iterator[np.ndarray]:
    """Memberships (K, n) for a few numbers of clusters."""
    rows, response = table.rows, table.response
    if not table.scaling.keeps_y:
        plain = rows.design[:, : len(table.pooled)]  # without any curve's columns, added since
        response = response + plain @ table.pooled
    response = response - np.median(response, axis=0)
    spread = 1.25 * np.abs(response.clip(*np.quantile(response, [0.05, 0.95], axis=0))).mean(0)
    x = rows.covariates - rows.covariates.mean(0)
    joint = np.column_stack([x, response / np.where(spread, spread, 1.0)]).clip(-PLAIN, PLAIN)
    for count in (2, 3, 5):
        if x.size and rows.n >= 2 * (x.shape[1] + count):
            labels = k_means(joint, count, rng, n_init=2)
            yield labels == np.unique(labels)[:, None]
