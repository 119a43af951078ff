"""Columns that have a link with the response together, although none of their terms has one."""

import numpy as np
import pandas as pd
from scipy import special
from scipy.sparse.csgraph import connected_components

from fusiontorch._report.coefficients import term_columns

_OVERLAP = 0.5  # the correlation of two estimates, beyond which each can hide the other
_LEVEL = 0.05


def linked_together(
    table: pd.DataFrame, covariance: np.ndarray | None, idle: list[str]
) -> list[list[str]]:
    """The sets among the `idle` columns that pass Wald's test. A category can be a set alone.

    The table's index gives each estimate's place in the covariance.
    """
    columns = term_columns(table)
    columns = columns[columns.isin(idle) & (table["std_error"] > 0)]
    if covariance is None or len(columns) < 2:
        return []
    names, block = columns.to_numpy(), covariance[np.ix_(columns.index, columns.index)]
    errors = np.sqrt(block.diagonal())
    correlation = block / np.outer(errors, errors)
    z = (table["estimate"] / table["std_error"])[columns.index].to_numpy()
    count, sets = connected_components((abs(correlation) > _OVERLAP) | (names == names[:, None]))
    found = []
    for own in sets == np.arange(count)[:, None]:
        statistic = z[own] @ np.linalg.pinv(correlation[np.ix_(own, own)]) @ z[own]
        if own.sum() > 1 and special.chdtrc(own.sum(), statistic) < _LEVEL:
            found.append(list(dict.fromkeys(names[own])))
    return found
