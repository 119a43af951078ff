"""Clusters of any shape: unions of a mixture's components that no valley parts."""

import math

import numpy as np

from fusiontorch._mixture.candidate import Candidate
from fusiontorch._tuning import NEGLIGIBLE, PLAIN, THIN


def owners_of(candidate: Candidate) -> np.ndarray:
    """The cluster of each component. Those that no valley parts are joined, the densest first.

    A thin component of outliers has no valley with any cluster. It joins one of them, and must
    not then join them to each other.
    """
    mixture, owners = candidate.mixture, np.arange(candidate.n_groups)
    if candidate.distinct:
        return owners
    # Neighbouring tiles share the rows along their border.
    members = candidate.expect().memberships
    sizes = members.sum(1)
    strangers = members @ members.T < NEGLIGIBLE / 2 * np.minimum.outer(sizes, sizes)
    pairs = np.argwhere(np.triu(candidate.valleys < PLAIN - strangers))
    heights = mixture.parts.gate[:, 0] - np.linalg.slogdet(mixture.noise)[1] / 2
    thin = math.log(THIN) * mixture.form.q
    for a, b in pairs[np.lexsort([candidate.valleys[*pairs.T], -heights[pairs].min(1)])]:
        left, right = owners == owners[a], owners == owners[b]
        if min(heights[left].max(), heights[right].max()) < min(heights[a], heights[b]) + thin:
            owners[right] = owners[a]
    return np.unique(owners, return_inverse=True)[1]
