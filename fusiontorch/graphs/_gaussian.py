from typing import Any

import torch
from torch import Tensor

from fusiontorch._support.checks import as_matrix
from fusiontorch._support.operator import NON_NEGATIVE
from fusiontorch.graphs._edge_list import EdgeList, all_pairs


def gaussian(points: Any, phi: float) -> EdgeList:
    """All pairs, with weight exp(−φ·distance²). For many rows, `knn` keeps the heavy edges only.

    Examples:
        >>> gaussian([0.0, 0.0, 1.0], phi=1.0).weights.round(decimals=3).tolist()
        [1.0, 0.368, 0.368]
    """
    tensor, phi = as_matrix("points", points), NON_NEGATIVE.check("phi", phi)
    pairs = all_pairs(len(tensor)).to(tensor.device)
    return EdgeList(len(tensor), pairs, gaussian_weights(tensor, pairs, phi))


def gaussian_weights(points: Tensor, edges: Tensor, phi: float) -> Tensor:
    """exp(−φ·distance²) along each edge, kept above zero so that no edge silently vanishes."""
    squared = points.new_zeros(len(edges))
    for column in points.T:
        squared = squared + (column[edges[:, 0]] - column[edges[:, 1]]).square()
    return torch.exp(-phi * squared).clamp_min(torch.finfo(points.dtype).tiny ** 0.5)
