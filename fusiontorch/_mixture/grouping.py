"""A fitted mixture as the estimators see it: groups, their coefficients and their probabilities."""

from dataclasses import dataclass

import numpy as np

from fusiontorch._data.rows import Rows
from fusiontorch._mixture.expectation import Expectation
from fusiontorch._mixture.mixture import Mixture

_BLOCK = 1 << 21  # residuals at a time


@dataclass(frozen=True)
class Grouping:
    """In standard units.

    Attributes:
        mixture: the estimate.
        draws: its values (draws, size) from their posterior, over which memberships are averaged.
            Only models from format 1 have them.
        owners: the group of each component, if a group may have several.
        blind: whether a row's group follows from its shares alone, and not from its response.
    """

    mixture: Mixture
    draws: np.ndarray | None = None
    owners: np.ndarray | None = None
    blind: bool = False

    @property
    def n_groups(self) -> int:
        """The number of groups."""
        return len(self._members)

    @property
    def theta(self) -> np.ndarray:
        """Each group's coefficients, (groups, d, q)."""
        return np.tensordot(self._portions, self.mixture.theta, 1)

    @property
    def beta(self) -> np.ndarray:
        """The common coefficients, (p, q)."""
        return self.mixture.beta

    @property
    def noise(self) -> np.ndarray:
        """Each group's scatter matrix, (groups, q, q)."""
        if self.owners is None:
            return self.mixture.noise
        offsets = self.mixture.theta - self.theta[self.owners]  # (components, 1, q)
        scatters = self.mixture.noise + offsets.transpose(0, 2, 1) @ offsets
        return np.tensordot(self._portions, scatters, 1)

    def shares(self, rows: Rows) -> np.ndarray:
        """Each group's probability given the covariates alone, (n, groups)."""
        return (self._members @ np.exp(self.mixture.log_shares(rows)) * np.ones(rows.n)).T

    def memberships(self, rows: Rows) -> np.ndarray:
        """Each group's probability given the responses too, (n, groups)."""
        if self.blind:
            return self.shares(rows)
        draws = self.mixture.values[None] if self.draws is None else self.draws
        mixtures = [Mixture(self.mixture.form, values) for values in draws]
        step = rows.n if rows.unit is not None else 1 + _BLOCK // self.mixture.parts.theta.size
        blocks = (
            [rows]
            if step >= rows.n
            else (rows.take(slice(a, a + step)) for a in range(0, rows.n, step))
        )
        return np.vstack(
            [
                np.mean([np.asarray(self._chances(Expectation(m, block))) for m in mixtures], 0)
                for block in blocks
            ]
        )

    def describe(self, names: list[str]) -> dict[str, str]:
        """The features that the criterion chose, in words.

        `names` are those of `Rows.variables`, and empty for the structure.
        """
        form = self.mixture.form
        noise = form.family.describe(self.mixture.parts.shape, form.q)
        noise += ["a scale for each group"] * form.own_scales
        if spreading := dict.fromkeys(names[term[0]] for term in form.spreading):
            noise.append(f"scale depends on {', '.join(spreading)}")
        facts = {"Noise": "; ".join(noise)} if noise else {}
        if form.n_groups > 1:
            degree = max((len(term) for term in form.gating if not names[term[0]]), default=0)
            parts = [["", "linear in the structure", "quadratic in the structure"][degree]]
            if gating := dict.fromkeys(names[term[0]] for term in form.gating if names[term[0]]):
                parts.append(f"depend on {', '.join(gating)}")
            facts["Group shares"] = "; ".join(filter(None, parts)) or "constant"
        return facts

    def _chances(self, here: Expectation) -> np.ndarray:
        """A stray is about as unlike one group as another. It keeps its likeliest, though."""
        belonging = np.maximum(here.belonging, 1e-6)
        return (belonging * (self._members @ here.memberships) + (1 - belonging) / self.n_groups).T

    @property
    def _members(self) -> np.ndarray:
        """Which components each group has, (groups, components)."""
        if self.owners is None:
            return np.eye(self.mixture.n_groups)
        return (self.owners == np.arange(self.owners.max() + 1)[:, None]).astype(float)

    @property
    def _portions(self) -> np.ndarray:
        """Each component's share of its group."""
        if self.owners is None:
            return self._members
        shares = self._members * np.exp(self.mixture.parts.gate[:, 0])
        return shares / shares.sum(1, keepdims=True)
