from dataclasses import replace

import numpy as np
import pytest
from designs import grouped, table_of
from scipy import special, stats
from statsmodels.tools.numdiff import approx_hess

from fusiontorch._selection.vector.inference import covariance
from fusiontorch._selection.vector.mixture import Form, Mixture, refine

FORMS = [Form("diagonal"), Form("diagonal", True), Form("shared", True), Form("own", True)]


def fitted(form, data, weight=None):
    table = table_of(data.y, data.x, data.z, weight)
    members = np.eye(3)[data.labels[table.position.argsort()]].T
    return table, refine(table, Mixture.around(table, members, form), 2000, 1e-10)


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_likelihood_matches_scipy(form, rng):
    table, fit = fitted(form, grouped(60, p=0 if form.shape == "own" else 2, d=2, q=3))
    fit, rows = replace(fit, gate=rng.normal(size=(3, 2)), gating=(0,), tail=0.3), table.rows
    heights = []
    for theta, noise in zip(fit.theta, fit.noise, strict=True):
        left = rows.y - rows.z @ theta - rows.x @ fit.beta
        apart = stats.t.pdf(left, 1 / 0.3, scale=np.sqrt(noise.diagonal())).prod(1)
        jointly = stats.multivariate_t.pdf(left, shape=noise, df=1 / 0.3)
        heights.append(apart if form.shape == "diagonal" else jointly)
    joint = special.softmax(fit.gate[:, :1] + fit.gate[:, 1:] * rows.covariates[:, 0], 0) * heights
    np.testing.assert_allclose(fit.expect(rows).log_densities, np.log(joint.sum(0)))
    np.testing.assert_allclose(fit.memberships(rows), (joint / joint.sum(0)).T, atol=1e-12)


@pytest.mark.parametrize("shape", ["diagonal", "shared"])
def test_em_reaches_a_maximum_whose_curvature_gives_the_covariance(shape, rng):
    data = grouped(900, p=1, q=2, gap=1.0)  # overlapping, so that much information is missing
    table, fit = fitted(Form(shape), data, rng.uniform(1, 2, 900))
    entries = np.triu_indices(2) if shape == "shared" else None

    def value(flat):
        scatter = flat[10:] if entries is None else flat[10:][[[0, 1], [1, 2]]][None]
        theta, beta, gate = flat[:6].reshape(3, 1, 2), flat[None, 6:8], np.r_[0, flat[8:10]]
        model = replace(fit, theta=theta, beta=beta, gate=gate[:, None], scatter=scatter)
        prior = 2 * special.log_softmax(gate).sum()
        return table.rows.weight @ model.expect(table.rows).log_densities + prior

    noise = fit.scatter if entries is None else fit.scatter[0][entries]
    flat = np.r_[fit.theta.ravel(), fit.beta.ravel(), fit.gate[1:, 0], noise]
    expected = np.linalg.inv(-approx_hess(flat, value))
    gradient = (
        np.array([value(flat + h) - value(flat - h) for h in 1e-6 * np.eye(len(flat))]) / 2e-6
    )
    assert gradient @ expected @ gradient < 1e-3
    np.testing.assert_allclose(
        covariance(table, fit, table).diagonal(), expected.diagonal()[:8], rtol=0.05
    )
