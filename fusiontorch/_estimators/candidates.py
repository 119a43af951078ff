"""Building a pool of candidate structural variables."""

import itertools
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from fusiontorch._estimators.base import index_of
from fusiontorch._estimators.columns import Columns
from fusiontorch._estimators.glm_regressor import as_table
from fusiontorch._support import checks

if TYPE_CHECKING:
    import pandas as pd


def candidate_pool(
    variables: Any, *, lags: int | Iterable[int] = 0, squares: bool = True, products: bool = True
) -> "pd.DataFrame":
    """The variables with their squares and products, as candidates for `StructuralHSA`.

    A text column gives an indicator for each category that it has, so build one pool for the
    fitted and the new rows together.

    Args:
        variables: a table, or one series.
        lags: n for the lags 1 to n in place of the variables, or a list in which 0 is the
            present. The first rows have no past and are left out; the index tells which remain.
        squares: whether to add each column's square.
        products: whether to add the product of each two columns.

    Examples:
        >>> list(candidate_pool([[1.0, 2.0], [3.0, 4.0], [5.0, 7.0]]))
        ['x0', 'x1', 'x0^2', 'x1^2', 'x0*x1']
        >>> candidate_pool([2.0, 3.0, 5.0], lags=2, products=False).to_dict("index")
        {2: {'x0[-1]': 3.0, 'x0[-2]': 2.0, 'x0[-1]^2': 9.0, 'x0[-2]^2': 4.0}}
    """
    import pandas as pd

    table = as_table(variables)
    columns = Columns.of(table, argument="variables")
    frame = pd.DataFrame(columns.encode(table), index_of(table), columns.terms)
    if not isinstance(lags, Iterable):
        lags = range(1, checks.as_count("lags", lags, minimum=0) + 1)
    steps = sorted({checks.as_count("lags", lag, minimum=0) for lag in lags}) or [0]
    if max(steps) >= len(frame):
        raise ValueError(f"A lag of {max(steps)} leaves none of the {len(frame)} rows.")
    shifted = (frame.shift(lag).add_suffix(f"[-{lag}]" if lag else "") for lag in steps)
    frame = pd.concat(shifted, axis=1).iloc[max(steps) :]
    terms = dict(frame.items())
    if squares:  # that of a category's indicator is itself
        numeric = np.tile(~np.isin(columns.sources, list(columns.levels)), len(steps))
        terms |= {f"{name}^2": frame[name] ** 2 for name in frame.columns[numeric]}
    if products:
        terms |= {f"{a}*{b}": frame[a] * frame[b] for a, b in itertools.combinations(frame, 2)}
    return pd.DataFrame(terms)
