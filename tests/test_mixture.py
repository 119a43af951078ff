import numpy as np
import pytest
from designs import table_of
from scipy import optimize, special, stats

from fusiontorch import datasets
from fusiontorch._kernels.mixture import log_likelihood
from fusiontorch._selection.scalar import seeds
from fusiontorch._selection.scalar.inference import posterior_draws
from fusiontorch._selection.scalar.mixture import Mixture, Parameters, gradient_at, limits, refine
from fusiontorch._selection.scalar.sample import Sample


@pytest.fixture
def sample():
    X, y, *_ = datasets.equal_groups(150, 3, random_state=0)
    return Sample.of(table_of(y, X, weight=1 + np.arange(150) % 3))


@pytest.fixture
def mixture(rng):
    shapes = [3, 2, 1, 2, 2, (2, 2), 1]
    fields = [0.4 * rng.normal(size=shape) for shape in shapes]
    parameters = Parameters(*fields, tail=np.array([0.3]), skew=np.array([0.4]))
    return Mixture(parameters, own_spreads=True, skewed=True, gating=(2, 0), spreading=(1,))


def value_at(model, flat):
    return log_likelihood(model, flat, np.empty(len(flat)), np.empty((0, 0)))


def test_likelihood_matches_scipy(sample, mixture):
    x, p = sample.x, mixture.parameters
    gaps = (sample.y - x @ p.slopes)[:, None] - p.centres
    scales = np.exp(p.log_scale + p.spreads) * np.log2(1 + np.exp(x[:, [1]] * p.trend))
    heights = stats.t.pdf(gaps / scales / np.exp(np.sign(gaps) * p.skew), 1 / p.tail)
    joint = (
        special.softmax(p.odds + x[:, [2, 0]] @ p.gate.T, 1) * heights / scales / np.cosh(p.skew)
    )
    model = mixture.model(*sample.data)
    model = model._replace(ridge=0 * model.ridge, pseudo_rows=0.0)
    assert value_at(model, p.flat()) == pytest.approx(sample.weight @ np.log(joint.sum(1)))
    np.testing.assert_allclose(model.posterior, joint / joint.sum(1, keepdims=True))


def test_gradient_matches_differences(sample, mixture):
    model, flat = mixture.model(*sample.data), mixture.parameters.flat()
    expected = optimize.approx_fprime(flat, lambda point: value_at(model, point), 1e-7)
    np.testing.assert_allclose(gradient_at(model, flat), expected, atol=1e-3)


def test_refinement_finds_the_maximum_that_scipy_finds(sample):
    seed = seeds.evenly_spread(sample, np.zeros(3), 2)
    model, fit = seed.model(*sample.data), refine(sample, seed, precise=True)
    bounds = optimize.Bounds(*limits(sample, seed))
    best = optimize.minimize(
        lambda flat: -value_at(model, flat), seed.parameters.flat(), bounds=bounds
    )
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-4)


def test_draws_match_importance_sampling(sample, rng):
    fit = refine(sample, seeds.evenly_spread(sample, np.zeros(3), 2), precise=True)
    chains = [posterior_draws(sample, fit, np.random.RandomState(seed)) for seed in range(5)]
    draws, free, (low, high) = np.concatenate(chains), fit.free(), limits(sample, fit)
    proposal = stats.multivariate_t(draws[:, free].mean(0), 1.5 * np.cov(draws[:, free].T), df=5)
    points = np.tile(draws[0], (8000, 1))
    points[:, free] = proposal.rvs(8000, random_state=rng)
    points = points[((low <= points) & (points <= high)).all(1)]
    model = fit.model(*sample.data)
    weights = special.softmax(
        [value_at(model, p) for p in points] - proposal.logpdf(points[:, free])
    )
    spread = np.sqrt(weights @ np.square(points - weights @ points))[free]
    np.testing.assert_allclose(draws.std(0)[free], spread, rtol=0.2)
    assert (np.abs(draws.mean(0) - weights @ points)[free] < 0.25 * spread).all()


@pytest.mark.parametrize("skew", [-1.0, 0.0, 0.5])
def test_medians_halve_the_skewed_noise(mixture, skew, rng):
    mixture = mixture.changed(skew=np.array([skew]))
    sign = np.where(rng.random(400_000) < special.expit(2 * skew), 1, -1)
    noise = sign * np.exp(sign * skew) * np.abs(rng.standard_t(1 / 0.3, 400_000))
    expected = mixture.parameters.centres + mixture.scales * np.median(noise)
    np.testing.assert_allclose(mixture.medians(), expected, atol=0.02)
