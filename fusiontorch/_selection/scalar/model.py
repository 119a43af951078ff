"""The fitted mixture, as the estimators see it."""

from dataclasses import dataclass

import numpy as np

from fusiontorch._selection.contracts import describe_noise
from fusiontorch._selection.scalar import inference
from fusiontorch._selection.scalar.mixture import Mixture
from fusiontorch._selection.table import Rows


@dataclass(frozen=True)
class Intercepts:
    """A `Model` whose memberships are averaged over draws of the mixture's flat parameters."""

    mixture: Mixture
    draws: np.ndarray

    @classmethod
    def at(cls, mixture: Mixture) -> "Intercepts":
        """With the estimate as the only draw."""
        return cls(mixture, mixture.parameters.flat()[None])

    @property
    def theta(self) -> np.ndarray:
        return self.mixture.medians()[:, None, None]

    @property
    def beta(self) -> np.ndarray:
        return self.mixture.parameters.slopes[:, None]

    @property
    def noise(self) -> np.ndarray:
        return np.square(self.mixture.scales)[:, None, None]

    def shares(self, rows: Rows) -> np.ndarray:
        return self.mixture.shares(rows.x)

    def memberships(self, rows: Rows) -> np.ndarray:
        return inference.memberships(self.mixture, self.draws, rows.x, rows.y[:, 0])

    def describe(self, covariates: list[str]) -> dict[str, str]:
        mixture, parameters, features = self.mixture, self.mixture.parameters, []
        if mixture.skewed:
            features.append(f"skewed to the {'right' if parameters.skew[0] > 0 else 'left'}")
        if mixture.own_spreads:
            features.append("a scale for each group")
        if spreading := [covariates[c] for c in mixture.spreading]:
            features.append(f"scale depends on {', '.join(spreading)}")
        gating = [covariates[c] for c in mixture.gating] if mixture.n_groups > 1 else None
        return describe_noise(parameters.tail[0], features, gating)
