"""A mixture of regressions: a form, and values for its parameters."""

import math
from typing import Any, Self

import numpy as np

from fusiontorch._data.rows import Rows
from fusiontorch._mixture import gate as gates
from fusiontorch._mixture.families import Family
from fusiontorch._mixture.families.censored import Censored
from fusiontorch._mixture.families.quadrature import Quadrature
from fusiontorch._mixture.families.unit_t import Elliptical
from fusiontorch._mixture.form import Form, Parts
from fusiontorch._tuning import LONGEST_STEP

NEVER = -50.0  # the intercept of a group without events; its mean is then zero to all digits


class Mixture:
    """Row i is in group k with the gate's probability, and then follows the family's law at
    η = Θ_k·z_i + B·x_i + offset_i.
    """

    def __init__(self, form: Form, values: np.ndarray) -> None:
        self.form, self.values = form, values
        self.parts: Parts = form.vector.parts(values)

    @classmethod
    def of(cls, form: Form, **parts: Any) -> Self:
        """With these parts, as far as the form allows. The others are zero or at their starts."""
        vector = form.vector
        mixture = cls(form, vector.filled(0.0, **{"shape": vector.start} | parts))
        theta, _, scale, spreads, *_, gate, loadings = mixture.parts
        if form.n_effects:
            loadings *= vector.parts(vector.sources).loadings >= 0
            loadings[0, :, 0] = np.where(form.fixed, 1.0, loadings[0, :, 0])
        gate -= gate[0].copy()
        scale += spreads.mean()
        spreads[:] = (spreads - spreads.mean()) * form.own_scales
        if form.common_intercept:
            theta[:, :, 0] = theta[int(form.never) :, :, 0].mean(0)
        theta[: int(form.never)] = NEVER * (np.arange(form.d) == 0)
        return mixture

    @property
    def n_groups(self) -> int:
        """The number of components."""
        return self.form.n_groups

    @property
    def scales(self) -> np.ndarray:
        """Of each group's noise, where no trend stretches it, (K, q)."""
        return np.exp(self.parts.scale + self.parts.spreads[:, None])

    @property
    def theta(self) -> np.ndarray:
        """The groups' coefficients as they are reported, (K, d, q). With skew, of the median."""
        theta = self.parts.theta.transpose(0, 2, 1).copy()
        theta[:, 0] += self.form.family.median(self.parts.shape) * self.scales
        return theta

    @property
    def beta(self) -> np.ndarray:
        """The common coefficients, (p, q)."""
        return self.parts.beta.T

    @property
    def noise(self) -> np.ndarray:
        """Each group's scatter matrix or dispersion, (K, q, q)."""
        return self.form.family.scatter(self.scales, self.parts.shape)

    def but(self, **parts: Any) -> Self:
        """A copy with some parts changed."""
        return self.of(self.form, **self.parts._asdict() | parts)

    def recast(self, form: Form, groups: np.ndarray | None = None) -> Self:
        """The nearest mixture of another form, whose groups copy those listed."""
        old, parts = self.form, self.parts
        groups = np.arange(old.n_groups) if groups is None else groups
        theta, shape = parts.theta[groups], old.family.for_groups(parts.shape, old.q, groups)
        theta[:, :, 0] = np.where(theta[:, :, 0] == NEVER, -LONGEST_STEP, theta[:, :, 0])
        if form.family is not old.family:
            known = dict(zip((p.name for p in old.vector.parameters), parts.shape, strict=True))
            shape = np.array([known.get(p.name, p.start) for p in form.vector.parameters])
        return self.of(
            form,
            theta=theta,
            beta=np.pad(parts.beta, [(0, 0), (0, form.p - old.p)])
            if form.p > old.p
            else parts.beta,
            scale=parts.scale,
            spreads=parts.spreads[groups],
            trend=parts.trend @ _carried(old.spreading, form.spreading),
            shape=shape,
            chances=parts.chances[groups],
            strays=parts.strays if form.background == old.background else 0.0,
            gate=parts.gate[groups] @ _carried(((), *old.gating), ((), *form.gating)),
            loadings=self._loadings_for(form),
        )

    def ordered(self, rows: Rows) -> Self:
        """The same mixture with its groups in order of their first response at average z.

        With fixed intercepts, it is in order of their last slope.
        """
        levels = self.theta[:, -1] if self.form.fixed else rows.z.mean(0) @ self.theta
        return self.recast(self.form, levels[:, 0].argsort(kind="stable"))

    def predictors(self, rows: Rows) -> np.ndarray:
        """η in each group, (K, q, n)."""
        (_, z, x), (theta, beta) = rows.transposed, self.parts[:2]
        if rows.are_points:
            return np.broadcast_to(theta, (*theta.shape[:2], rows.n))
        eta = theta * z if len(z) == 1 else (theta.reshape(-1, len(z)) @ z)
        eta = eta.reshape(len(theta), -1, rows.n)
        if len(x):
            eta += beta @ x
        return eta if rows.offset is None else eta + rows.offset.T

    def law(self, rows: Rows) -> Family:
        """That of each row's response in each group."""
        log_scale = (self.parts.scale + self.parts.spreads[:, None])[:, :, None]
        if self.form.spreading:
            log_scale = log_scale + np.log(self.stretch_at(rows))
        form, censored = self.form, rows.limits is not None and rows.censoring.any()

        def given(eta: np.ndarray) -> Family:
            law = form.family(rows, eta, log_scale, self.parts.shape)
            return Censored(law) if censored else law

        plain = given(self.predictors(rows))
        if rows.unit is None and not form.n_effects:
            return plain
        kind = Elliptical if form.family.elliptical and not censored else Quadrature
        return kind(plain, given, self.parts.loadings, form.fixed)

    def log_background(self, rows: Rows) -> np.ndarray:
        """The log of each row's density in the background, times the background's odds."""
        odds, widths, chances = self.parts.strays[0], self.parts.strays[1:], self.parts.chances
        logs = odds - (widths.sum() if rows.missing is None else ~rows.missing @ widths)
        return logs if rows.classes is None else logs + rows.classes @ chances.mean(0)

    def trend_at(self, rows: Rows) -> np.ndarray:
        """The trend times the spreading terms, (n,)."""
        return np.maximum(self.parts.trend @ rows.terms(self.form.spreading)[1:], -30.0)

    def stretch_at(self, rows: Rows) -> np.ndarray:
        """What multiplies each row's scale, (n,): linear in the terms where large, and positive."""
        return np.logaddexp(0, self.trend_at(rows)) / math.log(2)

    def log_shares(self, rows: Rows) -> np.ndarray:
        """Each group's log probability before y is seen, (K, n) or (K, 1)."""
        logs = gates.log_shares(self.parts.gate, rows.terms(self.form.gating))
        if self.form.threshold:
            return np.where(np.arange(len(logs))[:, None] == logs.argmax(0), 0.0, -1e6)
        return logs

    def draw(self, rows: Rows, rng: np.random.RandomState) -> np.ndarray:
        """New responses for these rows, (n, q)."""
        shares = rows.unit_means(np.exp(self.log_shares(rows)) * np.ones(rows.n))
        groups = rows.for_rows(shares.cumsum(0)[:-1] < rng.random_sample(shares.shape[1])).sum(0)
        return rows.limited(self.law(rows).draw(rng)[groups, :, np.arange(rows.n)])

    def _loadings_for(self, form: Form) -> np.ndarray:
        """A new effect begins as large as the noise. A dropped one leaves its intercept behind."""
        old, loadings = self.parts.loadings, np.zeros((form.n_effects, form.q, form.d))
        loadings[: len(old)] = old[: len(loadings)]
        if len(loadings) and len(old) != len(loadings):
            dropped = (
                np.square(old[[0, *range(len(loadings), len(old))], :, 0]) if len(old) else None
            )
            loadings[0, :, 0] = (
                np.exp(self.parts.scale) / 2 if dropped is None else dropped.sum(0) ** 0.5
            )
        return loadings


def _carried(old: tuple, new: tuple) -> np.ndarray:
    """The matrix that moves the coefficients of the old terms to their places among the new."""
    return np.array([[a == b for b in new] for a in old], float).reshape(len(old), len(new))
