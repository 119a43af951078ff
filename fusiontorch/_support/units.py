"""Numbering the units: the sets of rows that share one Θ."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_units(labels: Any, n: int) -> tuple[Tensor, np.ndarray]:
    """Each row's unit (n,), and the units' labels. Unit k has the k-th label in sorted order."""
    import pandas as pd  # slow to import

    values = _one_per_row(labels, n)
    if (missing := np.flatnonzero(pd.isna(values))).size:
        raise ValueError(
            f"units has a missing label at row {missing[0]}; {len(missing)} row(s) in all have "
            "none. Drop those rows, or give each a label of its own."
        )
    try:
        numbers, names = pd.factorize(values)
        order = np.argsort(names)
    except TypeError as error:
        raise TypeError(
            f"The labels in units cannot be sorted ({error}). Use labels of one kind, for example "
            "with .astype(str)."
        ) from None
    return torch.from_numpy(order.argsort()[numbers]), names[order]


def _one_per_row(labels: Any, n: int) -> np.ndarray:
    if isinstance(labels, Tensor):
        values = labels.numpy(force=True)
    elif isinstance(labels, list | tuple):  # NumPy would turn a NaN among strings into "nan"
        values = np.fromiter(labels, object, len(labels))
    elif isinstance(labels, np.ma.MaskedArray):
        values = np.ma.filled(labels.astype(object), np.nan)
    else:
        values = np.asarray(labels)
    values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.shape != (n,):
        raise ValueError(
            f"units must have one label for each of the {n} rows of y, got shape {values.shape}."
        )
    return values
