"""A mixture of parallel regressions with heavy-tailed noise, fitted by maximum likelihood."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from fusiontorch._kernels.mixture import Model, log_likelihood
from fusiontorch._kernels.mixture_fit import maximise
from fusiontorch._selection.scalar.sample import Sample
from fusiontorch.splitting._base import affordable

_MIN_TAIL, _MAX_TAIL = 0.005, 1.0  # 1/ν: from all but normal to Cauchy
_MAX_SKEW = 2.0  # the two sides' scales differ by at most e⁴
_MANY_ROWS = 5000
_MAX_SPREAD = 1.5  # so that no group can collapse onto a few rows

# Weak priors. They keep estimates finite when x separates the groups, and stop small samples
# from being fitted with slivers and sharp edges.
_RIDGES = {"gate": 0.1, "spreads": 4.0, "trend": 1.0}
_SKEW_RIDGE = 4.0
_PSEUDO_ROWS = 5.0


class Parameters(NamedTuple):
    """Row i of group k is centre_k + x_iᵀ·slopes + noise, in standard units."""

    slopes: np.ndarray  # (p,)
    centres: np.ndarray  # (K,): the modes
    log_scale: np.ndarray  # (1,)
    spreads: np.ndarray  # (K,): what each group adds to the log scale
    odds: np.ndarray  # (K,): log-odds of the shares
    gate: np.ndarray  # (K, g): their slopes on the gating columns
    trend: np.ndarray  # (h,): the scale is times log₂(1 + exp(trend·spreading columns))
    tail: np.ndarray  # (1,): 1/ν of the t distribution
    skew: np.ndarray  # (1,): the scale is times e^skew on the right and e^−skew on the left

    def flat(self) -> np.ndarray:
        """The fields end to end."""
        return np.concatenate([np.ravel(field) for field in self])

    def like(self, flat: np.ndarray) -> "Parameters":
        """The inverse of `flat`."""
        ends = itertools.accumulate(field.size for field in self)
        pairs = zip(self, ends, strict=True)
        return Parameters(*(flat[end - old.size : end].reshape(old.shape) for old, end in pairs))

    def filled(self, default: float, **fields: Any) -> np.ndarray:
        """A flat vector with the given values in the given fields, and `default` elsewhere."""
        flat = np.full(sum(field.size for field in self), default)
        views = self.like(flat)
        for name, value in fields.items():
            getattr(views, name)[...] = value
        return flat


@dataclass(frozen=True)
class Mixture:
    """The parameters, and which of the optional ones are in use."""

    parameters: Parameters
    own_spreads: bool = False
    skewed: bool = False
    gating: tuple[int, ...] = ()  # the columns of x on which the shares depend
    spreading: tuple[int, ...] = ()  # the columns of x on which the scale depends
    log_likelihood: float = -math.inf
    converged: bool = False

    @classmethod
    def around(
        cls, sample: Sample, slopes: np.ndarray, centres: np.ndarray, sizes: np.ndarray
    ) -> Self:
        """The plain mixture with these lines, and noise that matches the nearest residuals."""
        gaps = np.abs((sample.y - sample.x @ slopes)[:, None] - centres).min(1)
        scale = max(1.4 * float(np.median(gaps)), sample.scale_floor)
        count = len(centres)
        return cls(
            Parameters(
                slopes=slopes,
                centres=centres,
                log_scale=np.log([scale]),
                spreads=np.zeros(count),
                odds=np.log(sizes / sizes[0]),
                gate=np.zeros((count, 0)),
                trend=np.zeros(0),
                tail=np.array([0.15]),
                skew=np.zeros(1),
            )
        )

    @property
    def n_groups(self) -> int:
        """The number of components."""
        return len(self.parameters.centres)

    @property
    def is_plain(self) -> bool:
        """Whether it has none of the optional parameters."""
        return not (self.own_spreads or self.skewed or self.gating or self.spreading)

    @property
    def scales(self) -> np.ndarray:
        """Each group's noise scale, at average x."""
        return np.exp(self.parameters.log_scale + self.parameters.spreads)

    def changed(self, **fields: np.ndarray) -> Self:
        """A copy with some parameters changed."""
        return replace(self, parameters=self.parameters._replace(**fields))

    def free(self) -> np.ndarray:
        """Which entries of the flat parameters are estimated. The first group is the baseline."""
        later = np.arange(self.n_groups) > 0
        options = {"spreads": self.own_spreads, "skew": self.skewed}
        return self.parameters.filled(True, odds=later, gate=later[:, None], **options)

    def shares(self, x: np.ndarray) -> np.ndarray:
        """Each group's probability given x alone, (n, K)."""
        odds = self.parameters.odds + x[:, self.gating] @ self.parameters.gate.T
        return special.softmax(odds, axis=1)

    def posterior(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Each group's probability given x and y, (n, K)."""
        model = self.model(x, y, np.ones(len(y)))
        gradient_at(model, self.parameters.flat())
        return model.posterior

    def medians(self) -> np.ndarray:
        """Each group's median at x = 0, which skewed noise moves away from its mode."""
        skew, degrees = self.parameters.skew[0], 1 / self.parameters.tail[0]
        wide = math.exp(abs(skew))
        beyond = special.stdtrit(degrees, 1 - (1 + wide**-2) / 4)
        return self.parameters.centres + np.sign(skew) * wide * beyond * self.scales

    def ordered(self) -> Self:
        """The same mixture with its groups in order of their medians."""
        old, order = self.parameters, np.argsort(self.medians())
        odds, gate = old.odds[order], old.gate[order]
        return self.changed(
            centres=old.centres[order],
            spreads=old.spreads[order],
            odds=odds - odds[0],
            gate=gate - gate[0],
        )

    def model(self, x: np.ndarray, y: np.ndarray, weight: np.ndarray) -> Model:
        """The kernel's view of this mixture on the given rows."""
        skew = _SKEW_RIDGE if self.n_groups > 1 else 1.0  # alone, a sharp edge is plausible
        return Model(
            y=np.ascontiguousarray(y),
            counts=weight,
            x=np.ascontiguousarray(x),
            gating=np.ascontiguousarray(x[:, self.gating]),
            spreading=np.ascontiguousarray(x[:, self.spreading]),
            ridge=self.parameters.filled(0.0, skew=skew, **_RIDGES),
            pseudo_rows=_PSEUDO_ROWS,
            posterior=np.empty((len(y), self.n_groups)),
        )


def gradient_at(model: Model, flat: np.ndarray) -> np.ndarray:
    """The log-likelihood's gradient. `model.posterior` is filled on the way."""
    gradient = np.empty(len(flat))
    log_likelihood(model, flat, gradient, np.empty((0, 0)))
    return gradient


def information_at(model: Model, flat: np.ndarray) -> np.ndarray:
    """The Fisher information, estimated by the outer product of the rows' scores."""
    information = np.empty((len(flat), len(flat)))
    log_likelihood(model, flat, np.empty(len(flat)), information)
    return information


def limits(sample: Sample, mixture: Mixture) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest value of each flat parameter; they are equal if it is not free."""
    fill, free, flat = mixture.parameters.filled, mixture.free(), mixture.parameters.flat()
    floor = math.log(sample.scale_floor)
    low = fill(-np.inf, log_scale=floor, spreads=-_MAX_SPREAD, tail=_MIN_TAIL, skew=-_MAX_SKEW)
    high = fill(np.inf, log_scale=40.0, spreads=_MAX_SPREAD, tail=_MAX_TAIL, skew=_MAX_SKEW)
    return np.where(free, low, flat), np.where(free, high, flat)


def natural_units(mixture: Mixture) -> np.ndarray:
    """A change in each flat parameter that one row would about notice."""
    scale = mixture.scales.mean()
    return mixture.parameters.filled(1.0, slopes=scale, centres=scale, odds=2.0, gate=5.0)


def refine(sample: Sample, mixture: Mixture, precise: bool = False) -> Mixture:
    """Climb to the nearest maximum of the likelihood, reassigning rows softly on the way."""
    model, (low, high) = mixture.model(*sample.data), limits(sample, mixture)
    flat = mixture.parameters.flat().clip(low, high)
    damping = natural_units(mixture) ** -2 * (1e-3 if precise else 0.3)
    tol, max_iter = (1e-10, 2000) if precise else (2e-3, 100)
    if sample.n > _MANY_ROWS:  # the criterion's differences grow with n, and so does rounding
        tol = max(tol * sample.n / _MANY_ROWS, 1e-11 * sample.n)
    at_once = affordable(max_iter, 100 * sample.n * mixture.n_groups)
    value = -math.inf
    for _ in range(max_iter // at_once):
        previous, (value, promise) = value, maximise(model, flat, low, high, damping, tol, at_once)
        if not promise > tol or not value > previous:
            break
    parameters = mixture.parameters.like(flat)
    return replace(mixture, parameters=parameters, log_likelihood=value, converged=promise < 1e-3)
