"""From the user's rows and sites to the estimates in each region."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from fusiontorch._data.rows import Rows
from fusiontorch._data.scaling import Scaling
from fusiontorch._mixture.families import Family
from fusiontorch._regions.atlas import Atlas, Land
from fusiontorch._regions.search import find_regions
from fusiontorch._regions.sites import Sites
from fusiontorch._support.messages import Message, message
from fusiontorch._tuning import FEW_ROWS, HANDFUL, REGION_PRECISION, SMALLEST_SCALE


@dataclass(frozen=True, kw_only=True)
class RegionFit:
    """In the user's units."""

    labels: np.ndarray  # (d, m): each site's region, for each coefficient
    site: np.ndarray  # (n,): of each row
    values: np.ndarray  # each coefficient in each of its regions, and then B
    errors: np.ndarray  # their standard errors, given the regions
    degrees: float  # of freedom of those
    noise: np.ndarray  # the scale, and then the family's shape
    lam: float

    @property
    def counts(self) -> np.ndarray:
        """The number of regions of each coefficient."""
        return self.labels.max(1) + 1

    @property
    def theta(self) -> np.ndarray:
        """Each site's coefficients, (m, d)."""
        return self.values[self.labels.T + self.counts.cumsum() - self.counts]

    @property
    def beta(self) -> np.ndarray:
        """The common coefficients, (p,)."""
        return self.values[self.counts.sum() :]

    @classmethod
    def of(
        cls, rows: Rows, site: np.ndarray, sites: Sites, family: type[Family], together: bool
    ) -> tuple[Self, list[Message]]:
        """The fit and its notes. With `together`, the coefficients share one map."""
        d, scaling = rows.z.shape[1], _scaling(rows, family)
        # An intercept is for z = 0, so it must make up for the slopes if that lies far off.
        ridge = np.r_[
            1 / (1 + np.square(rows.z.mean(0) / scaling.scale[:d])[1:].sum()), np.ones(d - 1)
        ]
        blocks = np.arange(d).reshape((1, d) if together else (d, 1))
        standard = scaling.standardise(rows).but(unit=None)
        land = Land(standard, site, sites, family, blocks, REGION_PRECISION * ridge)
        found, lam = find_regions(land, np.random.RandomState(0))
        atlas, notes = _estimated(found, land)
        back, clusters = _way_back(atlas, scaling), site if rows.unit is None else rows.unit
        fit = cls(
            labels=atlas.labels.repeat(blocks.shape[1], 0),
            site=site,
            values=back @ (atlas.values + (scaling.pooled / scaling.y_scale)[atlas.columns, 0]),
            errors=_errors(atlas, back, clusters),
            degrees=max(rows.n - len(atlas.values), 1),
            noise=np.r_[np.exp(atlas.noise[0]) * scaling.y_scale, atlas.noise[1:]],
            lam=lam,
        )
        return fit, notes


def _scaling(rows: Rows, family: type[Family]) -> Scaling:
    """z keeps its origin, which decides what an intercept is. A small region must not pass for
    outliers, so y's unit is not a robust one.
    """
    scaling = Scaling.of_columns(rows, family.level(rows))
    if family.linear:
        design = (rows.design - scaling.centre) / scaling.scale
        y = rows.y - (0 if rows.offset is None else rows.offset)
        pooled = np.linalg.lstsq(design, y)[0]
        spread = max((y - design @ pooled).std(), SMALLEST_SCALE * np.abs(y).max()) or 1.0
        scaling = replace(scaling, pooled=pooled, y_scale=np.array([spread]), keeps_y=False)
    return scaling.anchored(rows.z.shape[1])


def _estimated(found: Atlas, land: Land) -> tuple[Atlas, list[Message]]:
    """By maximum likelihood in the user's family; or with the prior, if that has no maximum."""
    atlas = found.recast(replace(land, ridge=0 * land.ridge))
    for _ in range(4 * HANDFUL):
        before, atlas = atlas.law.eta, atlas.stepped()
        atlas = atlas.with_best_noise() if len(atlas.noise) > 1 else atlas
        if np.abs(atlas.law.eta - before).max() < 1e-7:
            break
    if not land.family.discrete or atlas.information.diagonal().min() > 1e-4:
        return atlas.with_best_noise(), []
    text = (
        "In some region the covariates separate the outcomes, or there are no events, so the "
        "likelihood has no maximum. A prior keeps the coefficients finite; do not trust their size."
    )
    return found.recast(land).refitted(4 * HANDFUL), [message("separated", text)]


def _way_back(atlas: Atlas, scaling: Scaling) -> sparse.csr_array:
    """The linear map from standard values to the user's."""
    columns, first = atlas.columns, len(atlas.values) - len(atlas.beta)
    back = sparse.diags_array(scaling.y_scale / scaling.scale[columns]).tolil()
    back[: atlas.counts[0], first:] = -(scaling.y_scale * scaling.centre / scaling.scale)[
        columns[first:]
    ]
    return back.tocsr()


def _errors(atlas: Atlas, back: sparse.csr_array, clusters: np.ndarray) -> np.ndarray:
    """The larger of the model's own and the sandwich's, which allows for extra or uneven spread
    and for dependence within `clusters`, but is unsteady in a small region.
    """
    n, size = atlas.design.shape
    scores = sparse.csr_array((atlas.law.slope[0, 0], (clusters, np.arange(n)))) @ atlas.design
    scatter, variances = scores.T @ scores * (n / max(n - size, 1)), []
    for first in range(0, size, FEW_ROWS):
        wanted = back[first : first + FEW_ROWS].toarray().T
        pulls = atlas.factor.solve(wanted)
        variances.append(np.maximum((wanted * pulls).sum(0), (pulls * (scatter @ pulls)).sum(0)))
    return np.sqrt(np.concatenate(variances))
