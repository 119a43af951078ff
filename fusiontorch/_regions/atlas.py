"""A map of regions for each coefficient, with their estimates and their score."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import SuperLU, splu

from fusiontorch._data.rows import Rows
from fusiontorch._mixture.families import Family
from fusiontorch._regions.sites import Sites
from fusiontorch._tuning import BORDER_COST, LONGEST_STEP, SHORT_RUN, SMALLEST_SCALE


@dataclass(frozen=True, eq=False)
class Land:
    """What a search for regions holds still."""

    rows: Rows  # in standard units
    site: np.ndarray  # (n,): of each row
    sites: Sites
    family: type[Family]
    blocks: np.ndarray  # (maps, width): the columns of z that share each map
    ridge: np.ndarray  # (d,): the precision of each one's prior around the pooled fit
    border_cost: float = BORDER_COST
    unevenness: np.ndarray | None = None  # (n,): what each row adds to the noise's log scale

    @property
    def region_cost(self) -> float:
        """In the criterion: the BIC's for its coefficients, and as much twice for its place."""
        return 2 * math.log(self.sites.count) + self.blocks.shape[1] * math.log(self.rows.n)


@dataclass(frozen=True, eq=False)
class Atlas:
    """The regions are connected, and numbered from 0 in each map."""

    land: Land
    labels: np.ndarray  # (maps, m)
    theta: np.ndarray  # (d, m)
    beta: np.ndarray  # (p,)
    noise: np.ndarray  # the log scale, and then the family's shape

    @classmethod
    def flat(cls, land: Land) -> Self:
        """With one region for each piece of the graph."""
        rows, labels = land.rows, np.tile(land.sites.pieces, (len(land.blocks), 1))
        noise = np.array([0.0, *(p.start for p in land.family.parameters(1, 1))])
        theta = np.zeros((rows.z.shape[1], land.sites.count))
        return cls(land, labels, theta, np.zeros(rows.x.shape[1]), noise)

    def but(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return replace(self, **changes)

    def redrawn(self, labels: np.ndarray, theta: np.ndarray) -> Self:
        """With any labels, whose connected parts become regions. Each takes its sites' mean Θ."""
        labels, theta = labels.copy(), theta.copy()
        for k in np.flatnonzero((labels != self.labels).any(1)):
            labels[k] = own = self.land.sites.connected(labels[[k]])
            for c in self.land.blocks[k]:
                theta[c] = (np.bincount(own, theta[c]) / np.bincount(own))[own]
        return self.but(labels=labels, theta=theta)

    def recast(self, land: Land) -> Self:
        """In another family, or with another prior."""
        shape = [p.start for p in land.family.parameters(1, 1)]
        noise = self.noise if land.family is self.land.family else np.r_[self.noise[0], shape]
        return self.but(land=land, noise=noise)

    def regrouped(self, blocks: np.ndarray) -> Self:
        """With other maps, each of which begins with the borders of all the old ones."""
        labels = np.tile(self.land.sites.connected(self.labels), (len(blocks), 1))
        return self.but(land=replace(self.land, blocks=blocks), labels=labels)

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of regions in each map."""
        return self.labels.max(1) + 1

    @cached_property
    def places(self) -> np.ndarray:
        """Where each site's coefficients are among the `values`, (d, m)."""
        maps = np.arange(len(self.labels)).repeat(self.land.blocks.shape[1])
        return self.labels[maps] + (self.counts[maps].cumsum() - self.counts[maps])[:, None]

    @cached_property
    def values(self) -> np.ndarray:
        """Each coefficient in each of its regions, and then B."""
        values = np.empty(self.places[-1].max() + 1)
        values[self.places] = self.theta
        return np.r_[values, self.beta]

    @cached_property
    def columns(self) -> np.ndarray:
        """The column of z, or after those of x, to which each value belongs."""
        sizes = np.r_[self.counts.repeat(self.land.blocks.shape[1]), np.ones(len(self.beta), int)]
        return np.arange(len(sizes)).repeat(sizes)

    @cached_property
    def design(self) -> sparse.csr_array:
        """The rows' terms for the `values`."""
        (n, p), size = self.land.rows.x.shape, len(self.values)
        columns = np.c_[self.places.T[self.land.site], np.tile(np.arange(size - p, size), (n, 1))]
        starts = np.arange(n + 1) * columns.shape[1]
        return sparse.csr_array((self.land.rows.design.ravel(), columns.ravel(), starts), (n, size))

    @cached_property
    def law(self) -> Family:
        """That of each row."""
        rows = self.land.rows
        eta = (rows.transposed[1] * self.theta[:, self.land.site]).sum(0) + rows.x @ self.beta
        return self.law_at(eta if rows.offset is None else eta + rows.offset[:, 0])

    def law_at(self, eta: np.ndarray, some: np.ndarray | None = None) -> Family:
        """That at any η, of all the rows or of `some`."""
        land, log_scale = self.land, self.noise[:1, None, None]
        if land.unevenness is not None:
            log_scale = log_scale + (land.unevenness if some is None else land.unevenness[some])
        rows = land.rows if some is None else land.rows.take(some)
        return land.family(rows, eta[None, None], log_scale, self.noise[1:])

    @cached_property
    def information(self) -> sparse.csc_array:
        """On the `values`, with the prior's."""
        weighted = self.design.multiply(self.law.curvature[0].T)
        return (self.design.T @ weighted + sparse.diags_array(self._ridge)).tocsc()

    @cached_property
    def factor(self) -> SuperLU:
        """Of the information."""
        return splu(self.information, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    @cached_property
    def score(self) -> float:
        """The criterion. Lower is better."""
        land, (heads, tails) = self.land, self.land.sites.edges
        borders = ((self.labels[:, heads] != self.labels[:, tails]) @ land.sites.weights).sum()
        misfit = self._prior @ np.square(self.values) - 2 * self.law.log_density.sum()
        return float(misfit + land.border_cost * borders + land.region_cost * self.counts.sum())

    def stepped(self) -> Self:
        """After one step of reweighted least squares."""
        force = self.design.T @ self.law.slope[0, 0] - self._ridge * self.values
        step = self.factor.solve(force)
        if not self.land.family.linear:
            step *= LONGEST_STEP / max(np.abs(self.design @ step).max(), LONGEST_STEP)
        values = self.values + step
        return self.but(theta=values[self.places], beta=values[len(values) - len(self.beta) :])

    def refitted(self, steps: int = SHORT_RUN) -> Self:
        """With the coefficients near their best for these regions."""
        atlas = self
        for _ in range(steps):
            before, atlas = atlas.score, atlas.stepped()
            if abs(before - atlas.score) < 1:
                break
        return atlas

    def with_best_noise(self) -> Self:
        """By maximum likelihood. The scale then allows for the degrees of freedom."""
        family, rows, eta = self.land.family, self.land.rows, self.law.eta[0, 0]
        bounds = [(0.0, 0.0) if family.discrete else (math.log(SMALLEST_SCALE), 40.0)]
        bounds += [(p.low, p.high) for p in family.parameters(1, 1)]
        if family.discrete and len(bounds) == 1:
            return self

        def cost(noise: np.ndarray) -> tuple[float, np.ndarray]:
            law = self.but(noise=noise).law_at(eta)
            slopes = [0.0 if family.discrete else law.on_scale, *law.on_shape]
            return -law.log_density.mean(), -np.array([np.mean(slope) for slope in slopes])

        options = {"ftol": 0.1 / rows.n, "maxiter": 20}
        noise = optimize.minimize(cost, self.noise, jac=True, bounds=bounds, options=options).x
        noise[0] -= (not family.discrete) * math.log(max(1 - len(self.values) / rows.n, 0.1)) / 2
        return self.but(noise=noise)

    @property
    def _prior(self) -> np.ndarray:
        return np.r_[self.land.ridge, 0 * self.beta][self.columns]

    @property
    def _ridge(self) -> np.ndarray:
        """The least keeps what a region's rows leave open at the pooled fit."""
        return self._prior + 1e-9 * np.mean(self.law.curvature)
