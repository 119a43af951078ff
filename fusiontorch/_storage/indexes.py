"""Storing a pandas index: the labels of the fitted rows, or a list of columns."""

from contextlib import suppress
from typing import Any

import numpy as np


def taken_apart(index: Any) -> list[Any] | None:
    """What `assembled` needs, or None if this is no index."""
    import pandas as pd

    if not isinstance(index, pd.Index):
        return None
    if isinstance(index, pd.MultiIndex):
        return ["levels", [index.get_level_values(k) for k in range(index.nlevels)], None]
    if isinstance(index, pd.RangeIndex):
        return ["range", range(index.start, index.stop, index.step), index.name]
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biuf":
        return [index.dtype.name, index.to_numpy(), index.name]
    labels = [None if pd.isna(label) is True else label for label in index]
    if all(isinstance(label, str | int | float | None) for label in labels):
        return [str(index.dtype), np.array(labels, dtype=object), index.name]
    parts: list[Any] = [str(index.dtype), np.array(index.astype(str), dtype=object), index.name]
    with suppress(TypeError, ValueError):  # times and periods are read back from their text
        if assembled(*parts).equals(index):
            return parts
    return ["unknown", None, None]  # it serves only to catch rows given in another order


def assembled(kind: str, values: Any, name: Any) -> Any:
    """The index."""
    import pandas as pd

    if kind == "unknown":
        return None
    if kind == "levels":
        return pd.MultiIndex.from_arrays(values)
    return pd.Index(values, dtype=None if kind == "range" else kind, name=name)
