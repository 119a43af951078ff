import formulas
import numpy as np
import pytest
import torch
from designs import name_of
from hypothesis import given
from hypothesis import strategies as st

from fusiontorch import losses

FAMILIES = {
    "Squared": st.builds(losses.Squared),
    "L1": st.builds(losses.L1),
    "Huber": st.builds(losses.Huber, st.floats(0.05, 4)),
    "Quantile": st.builds(losses.Quantile, st.floats(0.02, 0.98)),
    "Tukey": st.builds(losses.Tukey, st.floats(0.3, 6)),
}
LOSSES = [losses.Squared(), losses.L1(), losses.Huber(0.8), losses.Quantile(0.3), losses.Tukey(2)]
pairs = st.lists(st.tuples(st.floats(-8, 8), st.floats(-8, 8)), min_size=1, max_size=2)


@pytest.mark.parametrize("family", FAMILIES)
@given(data=st.data(), pair=pairs, step=st.floats(-2, 2).map(lambda power: 10**power))
def test_prox_is_a_global_minimiser(family, data, pair, step):
    loss, (eta, y) = data.draw(FAMILIES[family]), np.array(pair).T

    def cost(u):
        return 0.5 * np.square(u - eta).sum(-1) + step * formulas.loss_value(loss, u, y)

    found = loss.prox(torch.tensor(eta)[None], torch.tensor(y)[None], step)[0].numpy()
    assert cost(found) <= formulas.least_cost(cost, eta, y) + 1e-10


@pytest.mark.parametrize("q", [1, 3])
@pytest.mark.parametrize("loss", LOSSES, ids=name_of)
def test_value_and_gradient_match_the_formula(loss, q, rng):
    eta, y = rng.normal(size=(2, 30, q))
    tensors = torch.tensor(eta), torch.tensor(y)
    np.testing.assert_allclose(loss(*tensors), formulas.loss_value(loss, eta, y), atol=1e-14)
    rises = [
        formulas.loss_value(loss, eta + nudge, y) - formulas.loss_value(loss, eta - nudge, y)
        for nudge in 1e-6 * np.eye(q)
    ]
    np.testing.assert_allclose(loss.gradient(*tensors), np.transpose(rises) / 2e-6, atol=1e-7)


@pytest.mark.parametrize("q", [1, 3])
@pytest.mark.parametrize("loss", LOSSES, ids=name_of)
def test_irls_parabola_lies_above_the_loss(loss, q, rng):
    eta, y, move = torch.tensor(rng.normal(size=(3, 500, q)))
    linear = (loss.gradient(eta, y) * move).sum(1)
    parabola = loss(eta, y) + linear + 0.5 * loss.weight(eta, y) * move.square().sum(1)
    assert (parabola >= loss(eta + move, y) - 1e-12).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: losses.Huber(0), "delta must be greater than 0"),
        (lambda: losses.Tukey(-1), "c must be greater than 0"),
        (lambda: losses.Quantile(1), "tau must be greater than 0 and less than 1"),
        (lambda: losses.Quantile("half"), "tau must be one real number"),
    ],
)
def test_bad_parameters_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize("shapes", [[(5, 1), (5,)], [(5,), (5,)], [(5, 2), (5, 1)]])
def test_shapes_that_would_broadcast_are_refused(shapes):
    for method in (losses.Squared(), losses.Huber().prox):
        with pytest.raises(ValueError, match=r"both have shape \(n, q\)"):
            method(*map(torch.ones, shapes))
