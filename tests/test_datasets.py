import numpy as np
import pytest
from scipy import stats

from fusiontorch import datasets


def test_bayes_rule_has_its_theoretical_error():
    data = datasets.equal_groups(100_000, 7, n_groups=3, random_state=0)
    assert np.mean(data.labels != data.bayes_labels) == pytest.approx(
        4 / 3 * stats.t.sf(2, 5), abs=0.003
    )
    noise = data.y - data.X[:, :5].sum(1) - 2 * (data.labels - 1)
    assert stats.kstest(noise, stats.t(5, scale=0.5).cdf).pvalue > 0.01


def test_membership_and_spread_follow_the_first_covariate():
    data = datasets.covariate_groups(50_000, noise="heteroscedastic", random_state=0)
    noise = data.y - data.X.sum(1) - (2 * data.labels - 1)
    assert np.std(noise / stats.norm.cdf(data.X[:, 0])) == pytest.approx(1, abs=0.02)
    assert data.labels[data.X[:, 0] > 1].mean() < 0.4 < 0.6 < data.labels[data.X[:, 0] < -1].mean()


def test_unknown_noise_is_named():
    with pytest.raises(ValueError, match="noise must be one of"):
        datasets.one_group(noise="pink")


@pytest.mark.parametrize(
    ("design", "options", "error"),
    [
        (datasets.long_tails, {"setting": 4}, stats.t.sf(2, 2)),
        (datasets.two_responses, {"upper": 2, "correlation": 0.5}, stats.norm.sf(3**0.5)),
        (datasets.round_clusters, {"setting": 3}, stats.norm.sf(1.5)),
        (datasets.correlated_clusters, {"setting": 2}, stats.norm.sf(22.5**0.5 / 2)),
    ],
)
def test_other_bayes_rules_have_their_theoretical_errors(design, options, error):
    data = design(100_000, random_state=0, **options)
    assert np.mean(data.labels != data.bayes_labels) == pytest.approx(error, rel=0.08)
