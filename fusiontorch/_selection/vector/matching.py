"""Which group in one category goes with which in another.

If a yes-or-no term varies, its rows may fit just as well with their groups swapped. The likelihood
then cannot choose, and a wrong choice would show as large effects of opposite signs.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from fusiontorch._selection.table import Table
from fusiontorch._selection.vector.mixture import Mixture, refine

_EVIDENCE = 5.0  # in log-likelihood, that larger effects need


def with_least_effects(table: Table, mixture: Mixture) -> Mixture:
    """Match each category's groups to the nearest of the others, unless the data object."""
    z = table.rows.z
    for c in np.flatnonzero(table.rows.two_valued):
        inside = z[:, c] == z[:, c].max()
        there = z[inside].mean(0) @ mixture.theta  # (K, q)
        pooled = np.ptp(z[:, c]) * mixture.theta[:, c].mean(0)
        without = there - np.ptp(z[:, c]) * mixture.theta[:, c] + pooled
        order = linear_sum_assignment(cdist(without, there, "sqeuclidean"))[1]
        if (np.diff(order) == 1).all():
            continue
        members, precisions, *_ = mixture.expect(table.rows)
        members[:, inside], precisions[:, inside] = (
            members[order][:, inside],
            precisions[order][:, inside],
        )
        rival = refine(table, mixture.maximised(table, members, precisions)[0])
        if rival.log_likelihood > refine(table, mixture).log_likelihood - _EVIDENCE:
            mixture = rival
    return mixture
