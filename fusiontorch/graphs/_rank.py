from typing import Any

import numpy as np
import torch
from scipy.spatial.distance import cdist

from fusiontorch._support.checks import as_matrix
from fusiontorch._support.operator import NON_NEGATIVE
from fusiontorch.graphs._edge_list import EdgeList, all_pairs


def rank(points: Any, power: float = 3.0) -> EdgeList:
    """All pairs, with weight r^(−power), where r counts how far apart two rows rank (Liu, 2021).

    On a line, r is the difference of the rows' ranks. In more dimensions, it is the mean of each
    row's rank among the other's neighbours. Ties share their mean rank, and r is at least 1. Liu
    divides the weights by their sum, which only rescales λ; here the nearest pairs have weight 1.

    Examples:
        >>> rank([0.0, 1.0, 100.0], power=2).weights.tolist()
        [1.0, 0.25, 1.0]
    """
    from scipy.stats import rankdata  # slow to import

    tensor, power = as_matrix("points", points), NON_NEGATIVE.check("power", power)
    pairs, cloud = all_pairs(len(tensor)), tensor.numpy(force=True)
    heads, tails = pairs.numpy().T
    if cloud.shape[1] == 1:
        ranks = rankdata(cloud[:, 0])
        apart = np.abs(ranks[heads] - ranks[tails])
    else:
        distances = cdist(cloud, cloud)
        np.fill_diagonal(distances, np.inf)
        ranks = rankdata(distances, axis=1)
        apart = (ranks[heads, tails] + ranks[tails, heads]) / 2
    weights = torch.from_numpy(np.maximum(apart, 1.0) ** -power).to(tensor.device, tensor.dtype)
    return EdgeList(len(tensor), pairs, weights)
