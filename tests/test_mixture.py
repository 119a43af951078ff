"""The mixture engine, against SciPy and against differences."""

from functools import cached_property

import numpy as np
import pytest
from designs import grouped, table_of
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from fusiontorch import datasets
from fusiontorch._data.rows import Rows
from fusiontorch._mixture import families as laws
from fusiontorch._mixture.climb import climb, limits
from fusiontorch._mixture.expectation import Expectation
from fusiontorch._mixture.form import Form
from fusiontorch._mixture.inference import covariance_of
from fusiontorch._mixture.mixture import Mixture
from fusiontorch._mixture.search import Scope, Search
from fusiontorch._mixture.steps import settled

N = 60
SHAPES = {"tail": 0.3, "skew": 0.4, "dispersion": 0.2}


def two_piece_t(eta, scale):
    """Halves of t laws with different scales, joined at η."""
    above = special.expit(0.8)

    class Law:
        def pdf(self, y):
            sides = np.where(y > eta, np.exp(0.4), np.exp(-0.4))
            return stats.t.pdf((y - eta) / scale / sides, 1 / 0.3) / scale / np.cosh(0.4)

        def cdf(self, y):
            left, right = (stats.t.cdf((y - eta) / scale / np.exp(s), 1 / 0.3) for s in (-0.4, 0.4))
            return np.where(y < eta, 2 * (1 - above) * left, 1 - 2 * above * (1 - right))

    return Law()


REFERENCE = {
    laws.Normal: lambda eta, scale, _: stats.norm(eta, scale),
    laws.StudentT: lambda eta, scale, _: stats.t(1 / 0.3, eta, scale),
    laws.SkewedT: lambda eta, scale, _: two_piece_t(eta, scale),
    laws.Gamma: lambda eta, scale, _: stats.gamma(scale**-2, scale=np.exp(eta) * scale**2),
    laws.Poisson: lambda eta, *_: stats.poisson(np.exp(eta)),
    laws.NegativeBinomial: lambda eta, *_: stats.nbinom(5, 5 / (5 + np.exp(eta))),
    laws.Binomial: lambda eta, _, trials: stats.binom(trials, special.expit(eta)),
    laws.BetaBinomial: lambda eta, _, m: stats.betabinom(m, *5 * special.expit([eta, -eta])),
}
VECTORS = [laws.StudentT, laws.CorrelatedT, laws.OwnCorrelatedT]


def example(family, q=1, limited=False, units=False, n=N):
    """A mixture with every feature that its family allows, and rows that are drawn from it."""
    rng, scaled = np.random.default_rng(0), not family.discrete
    form = Form(family, 3, q, 2, 2).but(own_scales=scaled, gating=((0,), (0, 2)))
    form = form.but(spreading=((1,), (3, 3))) if scaled else form
    values = 0.3 * rng.normal(size=form.vector.size)
    parts = form.vector.parts(values)
    parts.theta[:, :, 0] += [[-1.5], [0], [1.5]]
    parts.shape[:] = [
        SHAPES.get(p.name, p.start + 0.2 * rng.normal()) for p in form.vector.parameters
    ]
    mixture = Mixture.of(
        form, **parts._asdict() | {"scale": parts.scale * scaled, "spreads": parts.spreads * scaled}
    )
    x, unit = rng.normal(size=(n, 4)), rng.permutation(np.arange(n) % 25) if units else np.arange(n)
    by_unit = rng.uniform(0.5, 2, (n, 3))[unit]
    x[:, 0] = by_unit[:, 2]
    rows = Rows(
        y=np.zeros((n, q)),
        x=x[:, :2],
        z=np.c_[np.ones(n), x[:, 2]],
        weight=by_unit[:, 0],
        structure=by_unit[:, 1:2],
        offset=x[:, 3:] / 2 * np.ones(q),
        trials=rng.integers(1, 9, n).astype(float) if issubclass(family, laws.Binomial) else None,
        limits=np.tile([-0.8, 1.0], (n, 1)) if limited else None,
        unit=unit if units else None,
    )
    return mixture, rows.but(y=mixture.draw(rows, np.random.RandomState(0)))


def by_hand(mixture, rows):
    """η and the scales, (K, n, q), and the shares (K, n)."""
    theta, beta, scale, spreads, trend, *_, gate, _ = mixture.parts
    eta = rows.z @ theta.transpose(0, 2, 1) + rows.x @ beta.T + rows.offset
    stretch = (
        np.log2(1 + np.exp(trend @ [rows.z[:, 1], rows.x[:, 1] ** 2]))
        if len(trend)
        else rows.z[:, 0]
    )
    terms = [rows.z[:, 0], rows.structure[:, 0], rows.structure[:, 0] * rows.x[:, 0]]
    scales = np.exp(scale + spreads[:, None, None]) * stretch[:, None]
    return eta, scales, special.softmax(gate @ terms, axis=0)


def assert_likelihood(mixture, rows, heights):
    joint, here = by_hand(mixture, rows)[2] * heights, Expectation(mixture, rows)
    assert here.log_likelihood == pytest.approx(rows.weight @ np.log(joint.sum(0)))
    np.testing.assert_allclose(here.memberships, joint / joint.sum(0), atol=1e-10)


@pytest.mark.parametrize("family", REFERENCE, ids=lambda family: family.name)
def test_likelihood_matches_scipy(family):
    mixture, rows = example(family)
    eta, scales, _ = by_hand(mixture, rows)
    law = REFERENCE[family](eta[..., 0], scales[..., 0], rows.trials)
    assert_likelihood(mixture, rows, (law.pmf if family.discrete else law.pdf)(rows.y[:, 0]))


@pytest.mark.parametrize("family", [laws.StudentT, laws.SkewedT], ids=["t", "skewed"])
def test_a_row_at_a_limit_has_the_chance_of_passing_it(family):
    mixture, rows = example(family, limited=True)
    eta, scales, _ = by_hand(mixture, rows)
    law, y = REFERENCE[family](eta[..., 0], scales[..., 0], None), rows.y[:, 0]
    assert {-0.8, 1.0} < set(y)
    heights = np.select([y == -0.8, y == 1.0], [law.cdf(y), 1 - law.cdf(y)], law.pdf(y))
    assert_likelihood(mixture, rows, heights)


@pytest.mark.parametrize("family", VECTORS, ids=lambda family: family.name)
def test_likelihood_of_several_responses_matches_scipy(family):
    mixture, rows = example(family, q=3)
    mixture = mixture.but(trend=0.0)
    heights = []
    for left, noise in zip(rows.y - by_hand(mixture, rows)[0], mixture.noise, strict=True):
        apart = stats.t.pdf(left, 1 / 0.3, scale=np.sqrt(noise.diagonal())).prod(1)
        jointly = stats.multivariate_t.pdf(left, shape=noise, df=1 / 0.3)
        heights.append(apart if family is laws.StudentT else jointly)
    assert_likelihood(mixture, rows, np.array(heights))


def test_a_units_rows_share_one_draw_of_the_group():
    mixture, rows = example(laws.Poisson, units=True)
    eta, _, shares = by_hand(mixture, rows)
    heights, here, total = (
        stats.poisson.pmf(rows.y, np.exp(eta))[..., 0],
        Expectation(mixture, rows),
        0,
    )
    for own in (np.flatnonzero(rows.unit == unit) for unit in range(25)):
        joint = shares[:, own[0]] * heights[:, own].prod(1)
        np.testing.assert_allclose(here.memberships[:, own].T, [joint / joint.sum()] * len(own))
        total += rows.weight[own[0]] * np.log(joint.sum())
    assert here.log_likelihood == pytest.approx(total)


EXAMPLES = [
    *[(family, {}) for family in REFERENCE],
    *[(family, {"q": 3}) for family in VECTORS],
    (laws.SkewedT, {"limited": True}),
    (laws.StudentT, {"units": True}),
]


@pytest.mark.parametrize(("family", "options"), EXAMPLES, ids=str)
def test_gradient_matches_differences(family, options):
    assert_gradient(*example(family, **options), 1e-4)


def assert_gradient(mixture, rows, tolerance):
    free = mixture.form.vector.free
    expected = approx_fprime(
        mixture.values, lambda v: Expectation(Mixture(mixture.form, v), rows).value, centered=True
    )
    np.testing.assert_allclose(
        Expectation(mixture, rows).gradient()[free], expected[free], atol=tolerance
    )


@pytest.mark.parametrize("kind", ["random", "fixed"])
@pytest.mark.parametrize("family", [laws.Normal, laws.UnitT], ids=["normal", "t"])
def test_effects_in_closed_form_match_scipy_and_differences(family, kind):
    mixture, rows = example(family, units=True)
    form = mixture.form.but(unit_intercept=kind, factors=1)
    mixture, total = mixture.recast(form).but(loadings=[[[0.7, 0]], [[0.3, 0.5]]]), 0
    (eta, scales, shares), reach = by_hand(mixture, rows), rows.z @ mixture.parts.loadings[:, 0].T
    for own in (np.flatnonzero(rows.unit == unit) for unit in range(25)):
        # Differences from the first row remove a fixed intercept.
        view = np.eye(len(own))[1:] - np.eye(len(own))[0] if form.fixed else np.eye(len(own))
        heights = [
            stats.multivariate_t.pdf(
                view @ (rows.y - eta[k])[own, 0],
                shape=view @ (np.diag(scales[k, own, 0] ** 2) + reach[own] @ reach[own].T) @ view.T,
                df=1 / 0.3 if family is laws.UnitT else 1e8,
            )
            for k in range(3)
        ]
        total += rows.weight[own[0]] * np.log(shares[:, own[0]] @ heights)
    assert Expectation(mixture, rows).log_likelihood == pytest.approx(total)
    assert_gradient(mixture, rows.but(weight=1.0 + np.arange(N) % 4), 1e-4)


@pytest.mark.parametrize("family", [laws.Gamma, laws.NegativeBinomial, laws.BetaBinomial], ids=str)
def test_quadrature_has_the_gradient_of_its_value_however_the_nodes_take_turns(family, monkeypatch):
    mixture, rows = example(family, units=True)
    mixture = mixture.recast(mixture.form.but(unit_intercept="random", factors=1))
    mixture = mixture.but(loadings=[[[0.3, 0]], [[0.1, 0.2]]])
    assert_gradient(mixture, rows, 0.1)
    at_once = Expectation(mixture, rows).gradient()
    monkeypatch.setattr("fusiontorch._mixture.families.quadrature._AT_ONCE", 1000)
    np.testing.assert_allclose(Expectation(mixture, rows).gradient(), at_once, atol=1e-9)


@pytest.mark.parametrize(("family", "options"), EXAMPLES[:-1], ids=str)
def test_draws_follow_the_density(family, options):
    """At the true values, and only there, the scores have mean zero."""
    mixture, rows = example(family, n=20_000, **options)
    here, free = Expectation(mixture, rows.but(weight=np.ones(rows.n))), mixture.form.vector.free
    gradient = here.gradient()[free]
    statistic = gradient @ np.linalg.lstsq(here.information()[free][:, free], gradient, 1e-10)[0]
    assert stats.chi2.sf(statistic, len(free)) > 1e-3


@pytest.mark.parametrize("skew", [-1.0, 0.0, 0.5])
def test_reported_intercepts_halve_skewed_noise(skew):
    mixture = Mixture.of(Form(laws.SkewedT, 1, 1, 1, 0), theta=1.0, scale=0.5, shape=[0.3, skew])
    drawn = mixture.draw(Rows.of_points(np.zeros((400_000, 1))), np.random.RandomState(0))
    assert mixture.theta.item() == pytest.approx(np.median(drawn), abs=0.02)


def fitted(table, form, labels):
    members = np.eye(form.n_groups)[labels[table.position.argsort()]].T
    return climb(table, settled(table, Mixture.of(form), members, 3), precise=True)


def objective(table, mixture):
    """The value as a function of the free parameters."""
    basis = mixture.form.vector.basis
    return lambda move: (
        Expectation(Mixture(mixture.form, mixture.values + basis @ move), table.rows).value
    )


@pytest.fixture(scope="module")
def small():
    X, y, labels, _ = datasets.equal_groups(150, 3, random_state=0)
    table = table_of(y, X, weight=1 + np.arange(150) % 3)
    return table, fitted(table, Form(laws.StudentT, 2, 1, 1, 3), labels)


def test_the_climb_finds_the_maximum_that_scipy_finds(small):
    table, (here, converged) = small
    start = here.mixture.but(theta=[[[-1.0]], [[1.0]]], beta=0.0, scale=0.0, shape=0.15)
    bounds = [(end - start.values)[start.form.vector.free] for end in limits(table, start)]
    value = objective(table, start)
    best = optimize.minimize(
        lambda move: -value(move), np.zeros(8), bounds=optimize.Bounds(*bounds)
    )
    assert converged
    assert here.value == pytest.approx(-best.fun, abs=1e-4)


@pytest.mark.parametrize("family", VECTORS[:2], ids=["independent", "correlated"])
def test_em_reaches_a_maximum_whose_curvature_gives_the_covariance(family, rng):
    data = grouped(900, p=1, q=2, gap=1.0)  # overlapping, so that much information is missing
    table = table_of(data.y, data.x, data.z, rng.uniform(1, 2, 900))
    mixture = fitted(table, Form(family, 3, 2, 1, 1), data.labels).here.mixture
    vector, whole = mixture.form.vector, objective(table, mixture)
    moving = vector.free != vector.places["shape"].start  # the tail may be at its limit

    def value(move):
        return whole(np.eye(len(moving))[:, moving] @ move)

    zero = np.zeros(moving.sum())
    expected, gradient = (
        np.linalg.inv(-approx_hess(zero, value)),
        approx_fprime(zero, value, centered=True),
    )
    assert gradient @ expected @ gradient < 1e-3
    found = covariance_of(table, mixture)
    np.testing.assert_allclose(found.diagonal(), expected.diagonal()[:8], rtol=0.05)


def test_a_new_law_needs_only_its_density():
    class Logistic(laws.Family):
        name = "logistic noise"

        @cached_property
        def log_density(self):
            return stats.logistic.logpdf(self.y, self.eta, np.exp(self.log_scale))

    y = stats.logistic.rvs(12 * (np.arange(300) % 2), random_state=0)
    table = table_of(y, np.empty((300, 0)))
    search = Search(table, Scope((Logistic,)), np.random.RandomState(0))
    search.explore()
    best = climb(table, search.ranked()[0].mixture, precise=True).here.mixture.ordered(table.rows)
    expected = [stats.logistic.fit(y[k::2])[0] for k in range(2)]
    found = table.scaling.restore(best.theta, best.beta)[0].ravel()
    np.testing.assert_allclose(found, expected, atol=0.05)
