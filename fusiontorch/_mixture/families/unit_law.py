"""The law of a unit's rows together, when they share effects that are integrated out."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from fusiontorch._mixture.families.base import Family


class UnitLaw(Family):
    """A unit adds Σ_r b_r·loadings_r to its group's Θ. Each b_r is standard normal, but that of a
    fixed intercept is free. Each response has its own b.

    Row by row, the derivatives are those of the unit's log density. Arrays of the effects have the
    r effects first and the u units last.

    Args:
        plain: the law of the rows without any effects.
        given: that law at another η.
        loadings: (r, q, d).
        fixed: whether the first effect is a fixed intercept.
    """

    def __init__(
        self,
        plain: Family,
        given: Callable[[np.ndarray], Family],
        loadings: np.ndarray,
        fixed: bool,
    ) -> None:
        super().__init__(plain.rows, plain.eta, plain.log_scale, plain.shape)
        self.given, self.fixed, self.totals = given, fixed, plain.rows.unit_totals
        self.reach = (loadings @ plain.rows.transposed[1])[:, None]  # of each effect on each row
        self.prior = 1.0 * (np.arange(len(loadings)) >= fixed)[:, None, None, None]  # precision

    @property
    def layout(self) -> tuple[int, ...]:
        """(r, K, q, u)."""
        return len(self.reach), *self.eta.shape[:2], self.rows.n_units

    @cached_property
    def effects(self) -> np.ndarray:
        """The likeliest b of each unit in each group, (r, K, q, u)."""
        raise NotImplementedError

    @cached_property
    def root(self) -> np.ndarray:
        """A triangular factor R of the covariance R·Rᵀ of b around those, (r, r, K, q, u)."""
        raise NotImplementedError

    @cached_property
    def on_loadings(self) -> np.ndarray:
        """The log density's derivative in each effect's reach, (r, K, q, n)."""
        raise NotImplementedError

    @cached_property
    def trust(self) -> np.ndarray:
        """The factor (K, q, u) in the slope and the curvature by which a wild unit counts less."""
        return np.ones(self.layout[1:])

    @cached_property
    def shift(self) -> np.ndarray:
        """What the likeliest effects add to η."""
        return self.shift_by(self.effects)

    def shift_by(self, effects: np.ndarray) -> np.ndarray:
        """What any effects (r, ..., K, q, u) add to η."""
        if not len(effects):
            return np.zeros((*effects.shape[1:-1], 1))
        shifts = (w * self.rows.for_rows(b) for w, b in zip(self.reach, effects, strict=True))
        return sum(shifts, next(shifts))

    def root_at(self, curvature: np.ndarray) -> np.ndarray:
        """The `root`, if the rows have that curvature, (K, q, n) or (K, q, 1)."""
        pairs = self.reach[:, None] * self.reach
        steady = curvature.shape[-1] == 1
        precision = self.totals(pairs) * curvature if steady else self.totals(pairs * curvature)
        root = np.zeros_like(precision)
        for j, prior in enumerate(self.prior):  # Gram–Schmidt, for all the units at once
            overlaps = (root[:, :j] * precision[:, j, None]).sum(0)
            root[:, j], root[j, j] = -(root[:, :j] * overlaps).sum(1), 1.0
            left = precision[j, j] - np.square(overlaps).sum(0)
            root[:, j] /= np.sqrt(np.maximum(left, 1e-300) + prior)
        return root

    def absorbed(self, columns: np.ndarray) -> np.ndarray:
        """A factor (r, K, q, c, u) of what the effects take from the rows' information on the
        coefficients of `columns` (c, n).
        """
        across = self.totals((self.reach * self.curvature)[..., None, :] * columns)
        return (self.root[..., None, :] * across[:, None]).sum(0) / np.sqrt(self.trust)[:, :, None]

    def own_information(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's score (q, u, d) and information (q, u, d, d) on the Θ of group k, if every
        unit is trusted alike.
        """
        z, trust = self.rows.transposed[1], self.trust[k][:, None]
        score, lost = self.totals(self.slope[k][:, None] * z) / trust, self._absorbed_of_z[:, k]
        information = self.totals(self.curvature[k][:, None, None] * (z[:, None] * z))
        information -= np.einsum("rqau,rqbu->qabu", lost, lost)
        return score.transpose(0, 2, 1), (information / trust[:, None]).transpose(0, 3, 1, 2)

    def stretches(self, counts: np.ndarray) -> np.ndarray:
        """The factors (r, q) by which the loadings should grow, if the rows are in the groups by
        `counts`. This is MacKay's fixed point, which is much faster than EM's.
        """
        weight = self.rows.unit_means(counts)[:, None]
        seen = (weight * self.trust * np.square(self.effects)).sum((1, 3))
        expected = (weight * (1 - np.square(self.root).sum(1))).sum((1, 3))
        return np.sqrt(np.clip(seen / np.maximum(expected, 1e-12), 0.1, 10.0))

    def draw(self, rng: np.random.RandomState) -> np.ndarray:
        drawn = self._draw_around(self.prior * rng.normal(size=self.layout), rng)
        if self.fixed:  # the units keep their levels, of which the model says nothing
            drawn += self.rows.for_rows(self.totals(self.y - drawn) / self.rows.unit_sizes)
        return drawn

    def _draw_around(self, effects: np.ndarray, rng: np.random.RandomState) -> np.ndarray:
        return self.given(self.eta + self.shift_by(effects)).draw(rng)

    @cached_property
    def _absorbed_of_z(self) -> np.ndarray:
        return self.absorbed(self.rows.transposed[1])


def solved(root: np.ndarray, force: np.ndarray) -> np.ndarray:
    """R·Rᵀ·force, for each unit."""
    return (root * (root * force[:, None]).sum(0)).sum(1)


def log_volume(root: np.ndarray) -> np.ndarray:
    """The log of R's determinant."""
    return np.log(root.diagonal()).sum(-1)
