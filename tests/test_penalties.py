import formulas
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from fusiontorch import penalties

lams = st.just(0.0) | st.floats(0.01, 3)
groupings = st.sampled_from(["group", "component"])
FAMILIES = {
    "L1": st.builds(penalties.L1, lams, groupings),
    "L0": st.builds(penalties.L0, lams, groupings),
    "MCP": st.builds(penalties.MCP, lams, st.floats(1.01, 6), groupings),
    "SCAD": st.builds(penalties.SCAD, lams, st.floats(2.01, 6), groupings),
    "TruncatedL1": st.builds(penalties.TruncatedL1, lams, st.floats(0.05, 5), groupings),
    "Log": st.builds(penalties.Log, lams, st.floats(0.01, 5), groupings),
}
points = st.lists(st.floats(-12, 12), min_size=1, max_size=2).map(np.array)
steps = st.floats(-2, 2).map(lambda power: 10**power)  # most of the range is not convex


@pytest.mark.parametrize("family", FAMILIES)
@given(data=st.data(), x=points, step=steps, tracked=st.booleans())
def test_prox_is_a_global_minimiser(family, data, x, step, tracked):
    penalty = data.draw(FAMILIES[family])

    def cost(u):
        return 0.5 * np.square(u - x).sum(-1) + step * formulas.penalty_value(penalty, u)

    found = penalty.prox(torch.tensor(x, requires_grad=tracked), step).detach().numpy()
    assert cost(found) <= formulas.least_cost(cost, x, 0 * x) + 1e-10


@pytest.mark.parametrize("family", FAMILIES)
@given(data=st.data(), x=points.map(lambda x: x.round(6)))
def test_value_matches_its_formula(family, data, x):
    penalty = data.draw(FAMILIES[family])
    assert penalty(torch.tensor(x)).item() == pytest.approx(formulas.penalty_value(penalty, x))


@pytest.mark.parametrize(
    ("penalty", "step"), [(penalties.MCP(1, 3), 3.0), (penalties.SCAD(1, 3), 2.0)]
)
def test_prox_at_the_step_where_convexity_ends(penalty, step):
    for x in np.linspace(0, 6, 25)[:, None]:

        def cost(u, x=x):
            return 0.5 * np.square(u - x).sum(-1) + step * formulas.penalty_value(penalty, u)

        found = penalty.prox(torch.tensor(x), step).numpy()
        assert cost(found) <= formulas.least_cost(cost, x, 0 * x) + 1e-12


def test_prox_keeps_its_digits_beside_a_knot_in_float32():
    x = 3 + torch.linspace(-1e-3, 1e-3, 201)[:, None]
    exact = torch.minimum(1.5 * (x.double() - 1), x.double())
    for point in (x, x.clone().requires_grad_()):
        assert (penalties.MCP(1.0).prox(point, 1.0) - exact).abs().max() < 1e-6


@pytest.mark.parametrize("grouping", ["group", "component"])
def test_batches_take_one_step_per_row(grouping, rng):
    penalty = penalties.SCAD(0.7, grouping=grouping)
    x, steps = (
        torch.tensor(2 * rng.normal(size=(3, 4, 4))),
        torch.tensor(rng.uniform(0.1, 5, (3, 4))),
    )
    pairs = zip(x.flatten(0, 1), steps.flatten().tolist(), strict=True)
    expected = torch.stack([penalty.prox(row, step) for row, step in pairs]).view_as(x)
    torch.testing.assert_close(penalty.prox(x, steps), expected)
    assert penalty(x).shape == (3, 4)


def test_behaves_as_a_module():
    penalty = penalties.MCP(0.5, 2.0, grouping="component")
    assert repr(penalty) == "MCP(lam=0.5, gamma=2, grouping='component')"
    other = penalties.MCP(9.0)
    other.load_state_dict(penalty.state_dict())
    assert (other.lam, other.gamma) == (0.5, 2.0)
    assert penalty.to(torch.float32).lam.dtype == torch.float32
    penalty.lam = 2
    assert penalty(torch.tensor([100.0])) == 4


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: penalties.L1(-1), "lam must be at least 0"),
        (lambda: penalties.L0(float("nan")), "lam must be"),
        (lambda: penalties.L1(float("inf")), "lam must be at least 0 and finite"),
        (lambda: penalties.L1([1, 2]), "lam must be one real number"),
        (lambda: penalties.MCP(1, gamma=1), "gamma must be greater than 1"),
        (lambda: penalties.SCAD(1, gamma=2), "gamma must be greater than 2"),
        (lambda: penalties.Log(1, eps=0), "eps must be greater than 0"),
        (lambda: penalties.TruncatedL1(1, tau=0), "tau must be greater than 0"),
        (lambda: penalties.L1(1, grouping="rows"), "grouping must be"),
        (lambda: setattr(penalties.L1(1), "lam", -1), "lam must be"),
        (lambda: penalties.L1(1).prox(torch.ones(3, 2), -1.0), "step must be"),
        (lambda: penalties.L1(1).prox(torch.ones(3, 2), torch.ones(2)), "one per row"),
    ],
)
def test_bad_parameters_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
