"""Graphs from users' matrices of weights."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from fusiontorch._support.checks import as_tensor
from fusiontorch.graphs._edge_list import EdgeList


def from_matrix(W: Any) -> EdgeList:
    """The graph whose weights are the entries of W (n, n), dense or sparse, from SciPy or torch.

    W is symmetric, or holds one triangle. Each pair counts once, and the diagonal is ignored.

    Examples:
        >>> from_matrix([[0, 2, 0], [2, 0, 1], [0, 1, 0]]).weights.tolist()
        [2.0, 1.0]
    """
    matrix = _as_sparse(W)
    entries = matrix.tocoo()
    bad = np.flatnonzero(~((entries.data >= 0) & np.isfinite(entries.data)))
    if len(bad):
        i, j, value = entries.row[bad[0]], entries.col[bad[0]], entries.data[bad[0]]
        raise ValueError(f"W must be finite and not negative, but W[{i}, {j}] is {value:g}.")
    upper, lower = sparse.triu(matrix, 1, "csr"), sparse.triu(matrix.T, 1, "csr")
    if upper.count_nonzero() and lower.count_nonzero():
        excess = (abs(upper - lower) - 1e-5 * (upper + lower)).tocoo()
        if len(uneven := np.flatnonzero(excess.data > 0)):
            i, j = excess.row[uneven[0]], excess.col[uneven[0]]
            raise ValueError(
                f"W must be symmetric or triangular, but W[{i}, {j}] is {matrix[i, j]:g} and "
                f"W[{j}, {i}] is {matrix[j, i]:g}. Pass (W + W.T) / 2."
            )
        upper, lower = upper / 2, lower / 2
    pairs = (upper + lower).tocoo()
    weights = torch.from_numpy(pairs.data)
    if isinstance(W, Tensor):
        weights = weights.to(W.device, W.dtype if W.is_floating_point() else torch.float64)
    return EdgeList(matrix.shape[0], np.column_stack([pairs.row, pairs.col]), weights)


def _as_sparse(table: Any) -> sparse.csr_array:
    is_torch_sparse = isinstance(table, Tensor) and table.layout != torch.strided
    if not is_torch_sparse and not sparse.issparse(table):
        table = as_tensor("W", table).numpy(force=True)
    if table.ndim != 2 or table.shape[0] != table.shape[1]:
        raise ValueError(f"W must be a square matrix, got shape {tuple(table.shape)}.")
    if is_torch_sparse:
        entries = table.detach().to_sparse_coo().coalesce().cpu()
        table = sparse.coo_array((entries.values().numpy(), entries.indices().numpy()), table.shape)
    return sparse.csr_array(table).astype(np.float64)
