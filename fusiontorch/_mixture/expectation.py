"""The E step: a mixture's likelihood on some rows, and all that follows from it."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import special

from fusiontorch._data.rows import Rows
from fusiontorch._mixture import gate as gates
from fusiontorch._mixture.families import Family
from fusiontorch._mixture.families.unit_law import UnitLaw
from fusiontorch._mixture.mixture import Mixture
from fusiontorch._tuning import EVEN_ROWS, PLENTY_ROWS

# A part's name, and two arrays (a, n) and (b, n) whose outer product for each row is its score.
_Block = tuple[str, np.ndarray, np.ndarray]


class Expectation:
    """Each quantity is worked out when it is first asked for."""

    def __init__(self, mixture: Mixture, rows: Rows) -> None:
        self.mixture, self.form, self.rows = mixture, mixture.form, rows

    @cached_property
    def law(self) -> Family:
        """That of each row in each group."""
        return self.mixture.law(self.rows)

    @cached_property
    def log_shares(self) -> np.ndarray:
        """(K, n) or (K, 1)."""
        return self.mixture.log_shares(self.rows)

    @cached_property
    def shares(self) -> np.ndarray:
        """Each group's probability before y is seen, (K, n) or (K, 1)."""
        return np.exp(self.log_shares)

    @cached_property
    def mean_shares(self) -> np.ndarray:
        """Those averaged over the rows, (K,)."""
        return self.shares.sum(1) / self.shares.shape[1] + 1e-100

    @cached_property
    def _posterior(self) -> tuple[np.ndarray, np.ndarray]:
        each = self.law.unit_log_density
        of_units = each[:, 0] if each.shape[1] == 1 else each.sum(1)
        if self.rows.classes is not None:
            of_units = of_units + self.mixture.parts.chances @ self.rows.classes.T
        return gates.posterior(of_units + self.rows.unit_means(self.log_shares))

    @cached_property
    def memberships(self) -> np.ndarray:
        """Each row's probability of each group, (K, n), given all the responses of its unit."""
        return self.rows.for_rows(self._posterior[0])

    @cached_property
    def belonging(self) -> np.ndarray | float:
        """Each row's probability of being in any group, and not in the background."""
        if not self.form.background:
            return 1.0
        return special.expit(self._posterior[1] - self.mixture.log_background(self.rows))

    @property
    def unit_counts(self) -> np.ndarray:
        """Each unit's weight in each group, (K, units)."""
        return self._posterior[0] * self.rows.unit_weight

    @property
    def unit_law(self) -> UnitLaw:
        """The `law`, where the rows have units."""
        assert isinstance(self.law, UnitLaw)
        return self.law

    @property
    def log_densities(self) -> np.ndarray:
        """Of each unit's responses."""
        if not self.form.background:
            return self._posterior[1]
        total = np.logaddexp(self._posterior[1], self.mixture.log_background(self.rows))
        return total - np.logaddexp(0, self.mixture.parts.strays[0])

    @cached_property
    def log_likelihood(self) -> float:
        """The weighted sum of those."""
        return float(self.rows.unit_weight @ self.log_densities)

    @cached_property
    def _share_prior(self) -> tuple[float, float]:
        if self.form.n_groups == 1 or self.form.threshold:
            return 0.0, 0.0
        return gates.share_prior(self.mean_shares)

    @property
    def evenness(self) -> float:
        """How probable it is that the groups are of like size; 0 if there is one."""
        return max(self._share_prior[1] - 1, 0.0) / (EVEN_ROWS - 1)

    @cached_property
    def value(self) -> float:
        """What a climb maximises: the log-likelihood, with the log of the priors."""
        values = self.mixture.values
        total = self.log_likelihood - float(values @ (self.form.vector.precision * values)) / 2
        return total + self._share_prior[0] if total == total else -np.inf

    def gradient(self) -> np.ndarray:
        """That of the `value`, in each entry of the parameters."""
        vector, shares = self.form.vector, self.shares
        gradient = -vector.precision * self.mixture.values
        for name, left, right in self._blocks(self.rows.weight):
            gradient[vector.places[name]] += (left @ right.T).ravel()
        if added := self._share_prior[1]:
            gains = shares / self.mean_shares[:, None]
            pulls = (gains - shares * gains.sum(0)) * (added / shares.shape[1])
            terms = self.rows.terms(self.form.gating)[:, : shares.shape[1]]
            gradient[vector.places["gate"]] += (pulls @ terms.T).ravel()
        return gradient

    def information(self) -> np.ndarray:
        """The Fisher information, estimated by the outer product of the units' scores."""
        rows, vector = self.rows, self.form.vector
        if rows.unit is not None:
            scores = self.unit_scores() / np.sqrt(rows.unit_weight)
            return scores @ scores.T
        blocks, total = list(self._blocks(np.sqrt(rows.weight))), np.zeros((vector.size,) * 2)
        places = np.r_[*(vector.places[name] for name, *_ in blocks)]
        for first in range(0, rows.n, PLENTY_ROWS):
            at = slice(first, first + PLENTY_ROWS)
            products = (left[:, None, at] * right[:, at] for _, left, right in blocks)
            scores = np.vstack([own.reshape(-1, own.shape[2]) for own in products])
            total[places[:, None], places] += scores @ scores.T
        return total

    def unit_scores(self) -> np.ndarray:
        """Each unit's part in the log-likelihood's gradient, (parameters, units)."""
        rows, vector = self.rows, self.form.vector
        scores = np.zeros((vector.size, rows.n_units))
        for name, left, right in self._blocks(rows.weight):
            for j, term in enumerate(right):
                scores[vector.places[name]][j :: len(right)] = rows.unit_sums(left * term)
        return scores

    @cached_property
    def known_gram(self) -> np.ndarray:
        """The `gram` at the rows' own memberships."""
        return self.gram(self.memberships)

    def gram(self, memberships: np.ndarray) -> np.ndarray:
        """The information on a response's Θ and B if those memberships were known.

        It is (q, K·d + p, K·d + p); or (1, …), if the responses are alike in it.
        """
        (_, z, x), count, d = self.rows.transposed, *self.mixture.parts.theta.shape[::2]
        weights = ((memberships * self.rows.weight)[:, None] * self.law.curvature).swapaxes(0, 1)
        split, size = count * d, count * d + len(x)
        left = (weights[:, :, None] * z).reshape(len(weights), split, -1)
        gram, owners = np.zeros((len(weights), size, size)), np.arange(split)[:, None]
        gram[:, owners, owners // d * d + np.arange(d)] = left @ z.T
        if len(x):
            gram[:, :split, split:] = across = left @ x.T
            gram[:, split:, :split] = across.swapaxes(1, 2)
            gram[:, split:, split:] = (weights.sum(1)[:, None] * x) @ x.T
        if self.form.n_effects:
            lost = self.unit_law.absorbed(np.vstack([z, x]))
            for k, weight in enumerate(self.rows.unit_means(memberships * self.rows.weight)):
                own = np.r_[k * d : (k + 1) * d, split:size]
                gram[:, own[:, None], own] -= (weight * lost[:, k] @ lost[:, k].swapaxes(2, 3)).sum(
                    0
                )
        return gram

    def _blocks(self, weight: np.ndarray) -> Iterator[_Block]:
        """The rows' scores, each times its `weight`."""
        form, rows, law = self.form, self.rows, self.law
        (_, z, x), ones, counts = rows.transposed, rows.terms(()), self.memberships * weight
        pulls = counts[:, None] * law.slope
        yield "theta", pulls.reshape(-1, rows.n), z
        if form.p:
            yield "beta", pulls.sum(0), x
        del pulls  # on millions of rows, each of these arrays counts
        if not form.family.discrete:
            stretches = counts[:, None] * law.on_scale
            yield "scale", stretches.sum(0), ones
            if form.own_scales:
                yield "spreads", stretches.sum(1), ones
            if form.spreading:
                trend = self.mixture.trend_at(rows)
                steepness = special.expit(trend) / np.logaddexp(0, trend)
                yield (
                    "trend",
                    stretches.sum((0, 1))[None] * steepness,
                    rows.terms(form.spreading)[1:],
                )
            del stretches
        if len(law.shape):
            yield "shape", law.shape_scores(counts), ones
        if form.n_effects > form.fixed:
            on_loadings = (counts[:, None] * self.unit_law.on_loadings).sum(1)
            yield "loadings", on_loadings.reshape(-1, rows.n), z
        if form.n_groups > 1:
            surprise = counts - weight * self.shares
            if rows.unit is not None:  # a unit draws its group once
                surprise /= rows.for_rows(rows.unit_sizes)
            yield "gate", surprise, rows.terms(form.gating)
