"""Uncertainty about a fitted mixture: standard errors, and memberships that allow for it."""

import numpy as np

from fusiontorch._kernels.mixture_fit import wander
from fusiontorch._selection.scalar.mixture import (
    Mixture,
    gradient_at,
    information_at,
    limits,
    natural_units,
)
from fusiontorch._selection.scalar.sample import Sample

_DRAWS = 200
_ROW_STEPS = 300_000  # rows times steps of the chain: the smaller the sample, the more it matters
_MAX_THINNING = 15


def coefficients(mixture: Mixture) -> np.ndarray:
    """The groups' intercepts and then the slopes."""
    return np.concatenate([mixture.medians(), mixture.parameters.slopes])


def covariance(sample: Sample, mixture: Mixture, draws: np.ndarray) -> np.ndarray:
    """The covariance of `coefficients`, from the observed information of the mixture.

    Unlike a regression on the labels, it allows for not knowing which group a row is in. In a
    small sample the likelihood is wider than its peak suggests, so the covariance is widened to
    the average spread of the posterior `draws`.
    """
    model, flat = mixture.model(*sample.data), mixture.parameters.flat()
    (low, high), units = limits(sample, mixture), natural_units(mixture)
    inner = np.flatnonzero((low < flat) & (flat < high))
    curvature, jacobian = [], []
    for a in inner:
        nudge = 1e-3 * units * (np.arange(len(flat)) == a)
        ends = flat + nudge, flat - nudge
        up, down = (gradient_at(model, end) for end in ends)
        curvature.append(((down - up) * units)[inner] / 2e-3)
        fields = (mixture.parameters.like(end)._asdict() for end in ends)
        up, down = (coefficients(mixture.changed(**field)) for field in fields)
        jacobian.append((up - down) / 2e-3)
    values, vectors = np.linalg.eigh(np.add(curvature, np.transpose(curvature)) / 2)
    # A direction without curvature gets a huge variance, not a negative one.
    root = vectors / np.sqrt(np.maximum(values, 1e-12))
    scatter = np.mean(np.square((draws - flat) / units)[:, inner], axis=0)
    locations = mixture.n_groups + sample.x.shape[1]
    widening = np.mean((scatter / np.square(root).sum(1))[:locations])
    widening = max(widening, sample.n / max(1, sample.n - len(inner)))
    root = np.transpose(jacobian) @ root
    return root @ root.T * widening


def posterior_draws(sample: Sample, mixture: Mixture, rng: np.random.RandomState) -> np.ndarray:
    """Flat parameters drawn from their posterior; in a large sample, only the estimate.

    The estimate is tuned to push each row away from the boundaries, on whichever side it fell.
    Averaging the memberships over draws undoes that.
    """
    flat, free = mixture.parameters.flat(), mixture.free()
    thinning = min(_MAX_THINNING, _ROW_STEPS // (_DRAWS * sample.n))
    if thinning < 2 or mixture.n_groups == 1:
        return flat[None]
    model = mixture.model(*sample.data)
    units, (low, high) = natural_units(mixture), limits(sample, mixture)
    # Each centre keeps to its own side of the midpoints, so that groups cannot swap names.
    centres, order = mixture.parameters.centres, np.argsort(mixture.parameters.centres)
    fences = np.r_[-np.inf, (centres[order][1:] + centres[order][:-1]) / 2, np.inf]
    mixture.parameters.like(low).centres[order] = fences[:-1]
    mixture.parameters.like(high).centres[order] = fences[1:]

    precision = (information_at(model, flat) + np.diag(model.ridge)) * np.outer(units, units)
    values, vectors = np.linalg.eigh(precision[free][:, free] + 4 * np.eye(free.sum()))
    root = np.zeros((len(flat), len(values)))
    stride = len(values) ** (-1 / 6)  # the rate at which Langevin steps must shrink
    root[free] = stride * units[free, None] * (vectors / np.sqrt(values)) @ vectors.T
    chain = np.empty((_DRAWS * thinning, len(flat)))
    normals, uniforms = rng.standard_normal((len(chain), len(values))), 1 - rng.rand(len(chain))
    wander(model, flat, low, high, root, normals, uniforms, chain)
    return chain[thinning - 1 :: thinning].copy()


def memberships(mixture: Mixture, draws: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each row's probability of each group (n, K), averaged over the draws."""
    model = mixture.model(x, y, np.ones(len(y)))
    total = np.zeros_like(model.posterior)
    for flat in draws:
        gradient_at(model, flat)
        total += model.posterior
    return total / len(draws)
