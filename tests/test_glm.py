import formulas
import numpy as np
import oracle
import pytest
import statsmodels.api as sm
import torch
from designs import name_of
from hypothesis import given
from hypothesis import strategies as st

import fusiontorch as ft
from fusiontorch import graphs, losses, penalties
from fusiontorch.splitting import ADMM, AMA, IRLS, ProximalGradient

RESPONSES = {
    losses.Logistic(): st.sampled_from([0.0, 1.0]) | st.floats(0, 1),
    losses.Poisson(): st.integers(0, 1000).map(float),
    losses.Gamma(): st.floats(1e-3, 1e3),
}


@pytest.mark.parametrize("loss", RESPONSES, ids=name_of)
@given(data=st.data(), eta=st.floats(-30, 30), step=st.floats(-4, 4).map(lambda p: 10**p))
def test_prox_is_the_minimiser(loss, data, eta, step):
    eta, y = np.array([eta]), np.array([data.draw(RESPONSES[loss])])

    def cost(u):
        return 0.5 * np.square(u - eta).sum(-1) + step * formulas.loss_value(loss, u, y)

    found = loss.prox(torch.tensor(eta)[None], torch.tensor(y)[None], step)[0].numpy()
    least = formulas.least_cost(cost, np.array([-45.0]), np.array([45.0]))
    assert cost(found) <= least + 1e-11 * (1 + abs(least) + step)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=name_of)
@pytest.mark.parametrize("loss", RESPONSES, ids=name_of)
def test_extreme_predictors_stay_finite_and_monotone(loss, dtype):
    eta = torch.tensor([-1e6, -1e3, -80, 0, 80, 1e3, 1e6], dtype=dtype)[:, None]
    y = torch.ones_like(eta)
    gradient, moved = loss.gradient(eta, y), loss.prox(eta, y, 2.0)
    for result in (loss(eta, y), loss.weight(eta, y), gradient, moved):
        assert result.isfinite().all()
    assert (gradient.diff(dim=0) >= 0).all()
    assert (moved.diff(dim=0) > 0).all()


@pytest.mark.parametrize("scheme", [None, ADMM(), ProximalGradient(AMA())], ids=name_of)
@pytest.mark.parametrize("loss", RESPONSES, ids=name_of)
def test_one_group_is_the_ordinary_glm(loss, scheme, rng):
    x, offset, weight = rng.normal(size=(40, 2)), rng.normal(size=40), rng.integers(1, 6, 40)
    mean = np.exp(1 + x @ [0.5, -0.5] + offset)
    y, family = {
        "Logistic": (rng.binomial(weight, mean / (1 + mean)) / weight, sm.families.Binomial()),
        "Poisson": (rng.poisson(mean), sm.families.Poisson()),
        "Gamma": (rng.gamma(3, mean / 3), sm.families.Gamma(sm.families.links.Log())),
    }[type(loss).__name__]
    glm = sm.GLM(y, sm.add_constant(x), family, offset=offset, var_weights=weight).fit(tol=1e-12)
    problem = ft.Problem(
        y, x, loss=loss, fusion=penalties.L1(10), offset=offset, sample_weight=weight
    )
    solution = ft.Solver(scheme).solve(problem)
    assert solution.n_groups == 1
    np.testing.assert_allclose(
        [solution.theta[0, 0, 0], *solution.beta[:, 0]], glm.params, atol=1e-4
    )


@pytest.mark.parametrize("scheme", [None, ADMM(), ProximalGradient(AMA())], ids=name_of)
def test_binary_outcomes_with_varying_slopes_and_rank_weights(scheme, rng):
    z = sm.add_constant(rng.normal(size=(40, 2)))
    graph, y = graphs.rank(rng.normal(size=40), 3), rng.random(40) < 0.5
    problem = ft.Problem(y, None, z, loss=losses.Logistic(), fusion=penalties.L1(0.5), graph=graph)
    assert ft.Solver(scheme).solve(problem).objective == pytest.approx(
        oracle.optimum(problem), rel=1e-6
    )


@pytest.mark.parametrize("scheme", [IRLS(ADMM()), ProximalGradient(ADMM())], ids=name_of)
def test_a_start_far_below_the_counts_does_not_overshoot(scheme, rng):
    y = np.r_[0, 0, rng.poisson(200, 10)]
    problem = ft.Problem(y, loss=losses.Poisson(), fusion=penalties.L1(3))
    start = ft.splitting.unfused(problem)
    solution = ft.Solver(scheme).solve(problem, start=start.replace(theta=start.theta - 15))
    assert solution.objective == pytest.approx(oracle.optimum(problem), rel=1e-6)


@pytest.mark.parametrize(
    ("loss", "y", "message"),
    [
        (losses.Logistic(), [0, 1, -1, 2], "Logistic: row 2 has -1.* between 0 and 1"),
        (losses.Poisson(), [[1, 2], [3, -4]], "Poisson: row 1, column 1, has -4"),
        (losses.Gamma(), [1, 0], "Gamma: row 1 has 0.* positive"),
    ],
)
def test_a_response_outside_the_support_names_its_row(loss, y, message):
    with pytest.raises(ValueError, match=message):
        ft.Problem(y, loss=loss)
