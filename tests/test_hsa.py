import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from designs import same_partition
from matplotlib.figure import Figure
from scipy import integrate, stats
from sklearn.metrics import rand_score
from sklearn.tree import DecisionTreeClassifier

from fusiontorch import HSA, StructuralHSA, candidate_pool, datasets, graphs, plots
from fusiontorch._data import sampling
from fusiontorch._data.rows import Rows
from fusiontorch._mixture.families import FAMILIES
from fusiontorch._mixture.glm import fit_glm
from fusiontorch._proposals.weights import bayesian_pilot, weighted_graph

REFERENCE = {
    "gaussian": sm.families.Gaussian(),
    "logistic": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}
PUBLISHED = {"n_groups": 2, "penalty": "l1", "refine": False}
X, Y, Z, TRUTH = datasets.two_regimes(60, gap=0.6, random_state=0)


@pytest.mark.parametrize("family", REFERENCE)
def test_finds_the_regimes_and_their_planes(family):
    x, y, z, truth = datasets.two_regimes(family=family, gap=0.6, random_state=1)
    model = HSA(family).fit(x, y, z)
    assert rand_score(truth, model.labels_) > 0.95
    fits = [
        sm.GLM(y[truth == k], sm.add_constant(x[truth == k]), REFERENCE[family]).fit()
        for k in (0, 1)
    ]
    order = [model.labels_[truth == k][0] for k in (0, 1)]
    errors = np.array([fit.bse for fit in fits])
    assert (np.abs(model.group_coef_[order] - [fit.params for fit in fits]) < 0.5 * errors).all()


@pytest.mark.parametrize("family", REFERENCE)
def test_each_regime_of_a_threshold_is_refitted_as_statsmodels_does(family):
    x, y, z, truth = datasets.two_regimes(family=family, gap=0.6, random_state=1)
    model = StructuralHSA(family).fit(x, y, z.sum(1))
    assert rand_score(truth, model.labels_) > 0.95
    groups = (model.labels_ == k for k in range(model.n_groups_))
    glms = [sm.GLM(y[g], sm.add_constant(x[g]), REFERENCE[family]) for g in groups]
    fits = [glm.fit(tol=1e-13, use_t=not FAMILIES[family].discrete) for glm in glms]
    expected = [np.c_[f.params, f.bse, f.tvalues, f.pvalues, f.conf_int()] for f in fits]
    np.testing.assert_allclose(
        model.summary().coefficients, np.vstack(expected), rtol=1e-4, atol=1e-7
    )
    means = np.column_stack([f.predict(sm.add_constant(x)) for f in fits])
    shares = np.eye(2)[model.predict_group(x, candidates=z.sum(1))]
    np.testing.assert_allclose(
        model.predict(x, z.sum(1)), (shares * means).sum(1), rtol=1e-4, atol=1e-7
    )


def test_common_slopes_and_weights_match_statsmodels(rng):
    labels, x, weight = np.arange(80) % 2, rng.normal(size=(80, 2)), rng.uniform(1, 2, 80)
    y = rng.poisson(np.exp(1 + 3 * labels + x @ [0.3, -0.2]))
    model = HSA("poisson", varying=None, n_groups=2, refine=False).fit(x, y, labels, weight)
    expected = sm.GLM(
        y, np.c_[np.eye(2)[labels], x], REFERENCE["poisson"], var_weights=weight
    ).fit()
    np.testing.assert_array_equal(model.labels_, labels)
    np.testing.assert_allclose(model.summary().coefficients["coef"], expected.params, rtol=1e-6)
    refined = HSA("poisson", varying=None).fit(x, y, sample_weight=weight)
    np.testing.assert_array_equal(refined.labels_, labels)
    np.testing.assert_allclose(refined.summary().coefficients["coef"], expected.params, rtol=2e-3)


@pytest.mark.parametrize("name", REFERENCE)
def test_the_bayesian_pilot_matches_integration(name):
    x, y, *_ = datasets.two_planes(40, family=name, random_state=0)
    z, family = np.c_[np.ones(40), x[:, 0] / x[:, 0].std()], FAMILIES[name]
    pooled = sm.GLM(y, z, REFERENCE[name]).fit()
    axes = pooled.params + np.linspace(-6, 6, 601)[:, None] * pooled.bse * 40**0.5
    grid = np.stack(np.meshgrid(*axes.T), axis=-1)
    prior = stats.norm.logpdf(grid, pooled.params, pooled.bse * 40**0.5).sum(-1)
    found = bayesian_pilot(Rows.of(y[:, None], z[:, :0], z), family)
    for i in range(3):
        means = REFERENCE[name].link.inverse(grid @ z[i])
        logs = prior + REFERENCE[name].loglike_obs(y[i] + 0 * means, means, scale=pooled.scale)
        mass = np.exp(logs - logs.max())
        expected = integrate.trapezoid((mass[..., None] * grid).sum(0), axis=0) / mass.sum()
        np.testing.assert_allclose(found[i], expected, atol=5e-3)


@pytest.mark.parametrize("scheme", ["nearest", "principal", "relative"])
def test_weights_treat_ties_evenly(scheme, rng):
    points, order = rng.integers(3, size=(30, 2)) * [1.0, 3.0], rng.permutation(30)

    def matrix(values):
        graph, table = weighted_graph(values, scheme, 3.0), np.zeros((30, 30))
        table[*graph.edges.T] = graph.weights
        return table + table.T

    np.testing.assert_allclose(matrix(points[order]), matrix(points)[order][:, order])


@pytest.mark.parametrize("scheme", [None, "admm", "ama", "dykstra"])
def test_every_inner_scheme_gives_the_published_estimator(scheme):
    model = HSA(scheme=scheme, **PUBLISHED).fit(X[:24], Y[:24], Z[:24].sum(1))
    assert same_partition(model.labels_, TRUTH[:24])
    assert scheme is None or model.path_[0].scheme.lower() == f"proximalgradient({scheme}())"


@pytest.mark.parametrize(
    "options",
    [{"weights": "nearest", "pilot": "fusion"}, {"weights": graphs.Complete(60)}, {"power": 0}],
    ids=["nearest", "graph", "flat"],
)
def test_poor_weights_do_not_fix_the_answer(options):
    assert rand_score(TRUTH, HSA(**options).fit(X, Y, Z).labels_) > 0.95


def test_poisson_planes_need_no_structure_and_extra_spread_is_no_group(rng):
    x, y, truth, bayes = datasets.two_planes(family="poisson", random_state=0)
    labels = HSA("poisson").fit(x, y).labels_
    assert rand_score(truth, labels) > rand_score(truth, bayes) - 0.03
    spread = rng.poisson(np.exp(2 + 0.2 * x[:, 0]) * rng.gamma(2, 0.5, 150))
    assert HSA("poisson").fit(x, spread).n_groups_ == 1


@pytest.mark.parametrize("options", [{}, PUBLISHED], ids=str)
def test_many_rows_take_the_stratified_route(options):
    x, y, z, truth = datasets.two_regimes(200, gap=0.6, random_state=0)
    model = HSA(max_rows=100, **options).fit(x, y, z.sum(1))
    assert model.route_ == "stratified"
    assert rand_score(truth, model.labels_) > 0.9
    assert len(model.path_[0].labels) == 200


def test_blocks_are_alike(rng):
    classes = np.arange(200) < 20
    blocks = sampling.blocks(rng.normal(size=(200, 2)), classes, 4, np.random.RandomState(0))
    assert sorted(np.concatenate(blocks)) == list(range(200))
    assert [(len(block), classes[block].sum()) for block in blocks] == [(50, 5)] * 4


@pytest.mark.parametrize(
    ("family", "lower", "refine", "message"),
    [
        ("poisson", lambda x: 0 * x, False, "group 0, all counts are zero"),
        ("logistic", lambda x: x > 1, False, "group 0, the covariates separate the classes"),
        ("logistic", lambda x: x > 1, True, "group 0, the covariates separate the classes"),
    ],
)
def test_a_group_without_a_maximum_warns_and_stays_finite(family, lower, refine, message, rng):
    x, upper = rng.normal(size=80), np.arange(80) % 2
    y = np.where(
        upper, rng.poisson(9, 80) if family == "poisson" else rng.random(80) < 0.75, lower(x)
    )
    with pytest.warns(UserWarning, match=message):
        model = HSA(family, n_groups=2, refine=refine).fit(x[:, None], y, upper)
    assert np.abs(model.summary().coefficients.to_numpy()).max() < 100


@pytest.mark.parametrize("family", ["poisson", "logistic"])
def test_a_structure_can_show_a_group_that_never_has_an_event(family, rng):
    x, upper = rng.normal(size=(80, 1)), np.arange(80) % 2
    y = upper * (rng.poisson(9, 80) if family == "poisson" else rng.random(80) < 0.75)
    model = HSA(family).fit(x, y, upper)
    np.testing.assert_array_equal(model.labels_, upper)
    assert np.isnan(model.group_coef_).tolist() == [[True, True], [False, False]]


def test_firths_estimate_adds_a_half_to_each_count():
    design, y = np.eye(2).repeat(5, 0), np.r_[np.zeros(5), 1, 1, 0, 1, 1]
    fit = fit_glm(design, Rows.of_points(y[:, None]), FAMILIES["logistic"])
    np.testing.assert_allclose(fit.coef, np.log([0.5 / 5.5, 4.5 / 1.5]), atol=1e-5)


@pytest.mark.filterwarnings("ignore:In group")
@pytest.mark.parametrize("options", [{"n_groups": 2}, PUBLISHED], ids=str)
def test_groups_that_restate_a_binary_outcome_warn(options, rng):
    x, y = rng.normal(size=(60, 1)), rng.random(60) < 0.5
    with pytest.warns(UserWarning, match="merely restate the binary outcome"):
        model = HSA("logistic", **options).fit(x, y)
    assert np.isfinite(model.group_coef_).all()


@pytest.mark.parametrize(
    ("model", "y", "structure", "message"),
    [
        (HSA("probit"), Y, None, "family must be"),
        (HSA("poisson"), Y, None, "Poisson"),
        (HSA("poisson"), 0 * Y**2, None, "every value is 0"),
        (HSA("logistic"), Y**0, None, "y has one class"),
        (HSA(), np.c_[Y, Y**2], None, "y must be one column"),
        (HSA(), Y, Z[1:], "structure has 59 rows, but needs 60"),
        (HSA(), Y, np.where(Z > 0, np.nan, Z), "structure contains NaN"),
        (HSA(), Y, 0 * Z, "structure is the same for every row"),
        (HSA(weights="structure"), Y, None, "needs one"),
        (HSA(scheme="fista"), Y, None, "scheme must be"),
        (HSA(device="cuda:99"), Y, None, "CUDA is not available"),
        (StructuralHSA(), Y, np.c_[Z, 2 * Y], "'x2' of candidates is y itself"),
        (StructuralHSA(n_groups=1), Y, Z, "n_groups must be"),
        (StructuralHSA(max_size=None), Y, np.tile(Z, 10), "1,048,575 sets"),
        (StructuralHSA(classifier="svm"), Y, Z, "classifier must be"),
    ],
)
def test_bad_input_is_named(model, y, structure, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, y, structure)


def test_structural_hsa_selects_draws_and_predicts(rng):
    candidates = pd.DataFrame({"noise": rng.normal(size=60), "a": 1e3 * Z[:, 0], "b": Z[:, 1] + 50})
    model = StructuralHSA(n_survivors=2).fit(X, Y, candidates)
    assert (model.selected_.tolist(), model.selected_names_) == ([1, 2], ["a", "b"])
    assert len(set(model.ranking_)) == 7
    assert same_partition(model.predict_group(X, candidates=candidates), TRUTH)
    assert np.std(model.predict(X, candidates) - Y) < 0.35
    with pytest.raises(ValueError, match="pass candidates"):
        model.predict(X)
    with pytest.raises(ValueError, match="candidates must have the columns"):
        model.predict(X, candidates.iloc[:, ::-1])
    ax = plots.boundary(model, candidates, Figure().subplots())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")


@pytest.mark.parametrize("narrowing", ["clustering", "regression"])
def test_published_structural_hsa_with_any_classifier(narrowing):
    x, noise, z, truth = datasets.two_regimes(60, gap=0.6, random_state=0)
    y = 8 * truth + noise
    options = {
        "pilot": "fusion",
        "narrowing": narrowing,
        "classifier": DecisionTreeClassifier(max_depth=1),
        **PUBLISHED,
    }
    model = StructuralHSA(varying=None, max_size=1, n_survivors=2, criterion="aic", **options)
    model.fit(x, y, np.c_[z[:, 0] - z[:, 1], z[:, 0] ** 2, z.sum(1)])
    assert model.selected_.tolist() == [2]
    assert same_partition(model.boundary_.predict(z.sum(1, keepdims=True)), truth)


def test_the_boundary_can_isolate_a_middle_regime(rng):
    position, x = rng.uniform(size=100), rng.normal(size=(100, 1))
    y = 3 * (5 * position).astype(int) + x[:, 0] + 0.2 * rng.normal(size=100)
    model = StructuralHSA(n_groups=5).fit(x, y, position)
    assert np.mean(model.predict_group(x, candidates=position) == (5 * position).astype(int)) > 0.95
    assert model.score(x, y, candidates=position) > 0.95


def test_a_structure_may_be_words():
    assert same_partition(HSA().fit(X, Y, np.where(TRUTH, "a", "b")).labels_, TRUTH)


def test_the_pool_has_lags_squares_and_products():
    pool = candidate_pool(pd.Series([2.0, 3.0, 5.0, 7.0], name="y"), lags=2)
    assert pool.loc[3].to_dict() == {
        "y[-1]": 5, "y[-2]": 3, "y[-1]^2": 25, "y[-2]^2": 9, "y[-1]*y[-2]": 15,
    }  # fmt: skip
    assert pool.index.tolist() == [2, 3]
    assert list(candidate_pool([[0.0, 1.0]])) == list(candidate_pool(Z))


def test_a_small_unusual_group_is_not_taken_for_separation():
    """Full Newton steps swing about its log-odds for ever."""
    rare = np.r_[np.zeros(4000), np.ones(100)]
    y = np.r_[np.arange(4000) < 400, np.arange(100) < 64].astype(float)
    found = fit_glm(
        np.column_stack([1 - rare, rare]), Rows.of_points(y[:, None]), FAMILIES["logistic"]
    )
    assert not found.separated
    np.testing.assert_allclose(found.coef, np.log([1 / 9, 64 / 36]))


def test_useless_candidates_get_a_note(rng):
    x, noise = rng.normal(size=(2, 120, 1))
    model = StructuralHSA(n_survivors=1).fit(x, x[:, 0] + rng.normal(size=120), noise)
    assert "evidence for subgroups is weak" in str(model.summary())
