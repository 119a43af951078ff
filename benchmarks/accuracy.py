"""How often the default `SubgroupRegressor` finds the true subgroups, and only those.

python benchmarks/accuracy.py [--replicates 100]
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from common import print_table, verdict
from joblib import Parallel, delayed
from sklearn.linear_model import LinearRegression
from sklearn.metrics import rand_score
from sklearn.mixture import GaussianMixture

from fusiontorch import SubgroupRegressor
from fusiontorch.datasets import Simulation, covariate_groups, equal_groups, one_group

Design = Callable[..., Simulation]

# name: (design, best published Rand index)
GROUPED: dict[str, tuple[Design, float | None]] = {
    "A, n 200, K 2": (partial(equal_groups, 200, n_groups=2), 0.891),
    "A, n 200, K 3": (partial(equal_groups, 200, n_groups=3), 0.868),
    "A, n 400, K 2": (partial(equal_groups, 400, n_groups=2), 0.899),
    "A, n 400, K 3": (partial(equal_groups, 400, n_groups=3), 0.901),
    "B, normal": (partial(covariate_groups, noise="normal"), 0.87),
    "B, t(3)": (partial(covariate_groups, noise="t3"), 0.78),
    "B, heteroscedastic": (partial(covariate_groups, noise="heteroscedastic"), 0.85),
    "A, n 400, K 5": (partial(equal_groups, 400, n_groups=5), None),
    "A, n 400, K 3, contaminated": (
        partial(equal_groups, 400, n_groups=3, noise="contaminated"),
        None,
    ),
}

# name: (design, the share of replicates that must give one group)
UNGROUPED: dict[str, tuple[Design, float | None]] = {
    "normal": (one_group, 0.95),
    "t(2)": (partial(one_group, noise="t2"), 0.95),
    "exponential": (partial(one_group, noise="exponential"), 0.80),
    "normal, with 0.3·x₁² omitted": (partial(one_group, curve=0.3), 0.80),
    "lognormal": (partial(one_group, noise="lognormal"), None),
    "uniform": (partial(one_group, noise="uniform"), None),
    "normal, n 100": (partial(one_group, 100), None),
}


class Scores(NamedTuple):
    """One replicate's results, or their means."""

    rand: float
    bayes_rand: float
    right_count: float
    coverage: float
    invariant: float
    peer_rand: float
    peer_right_count: float


def gaussian_mixture(data: Simulation) -> np.ndarray:
    """What a user would try: a Gaussian mixture on the regression's residuals, chosen by BIC."""
    residuals = (data.y - LinearRegression().fit(data.X, data.y).predict(data.X))[:, None]
    fits = (GaussianMixture(k, random_state=0).fit(residuals) for k in range(1, 7))
    return min(fits, key=lambda fit: fit.bic(residuals)).predict(residuals)


def is_invariant(data: Simulation, labels: np.ndarray, seed: int) -> bool:
    """Whether the labels survive shuffling the rows and changing every unit."""
    rng = np.random.default_rng(seed)
    order, p = rng.permutation(len(labels)), data.X.shape[1]
    x = (data.X + rng.normal(0, 100, p)) * 10 ** rng.uniform(-4, 4, p)
    y = (data.y + rng.normal(0, 100)) * 10 ** rng.uniform(-4, 4)
    return np.array_equal(SubgroupRegressor().fit(x[order], y[order]).labels_, labels[order])


def replicate(design: Design, seed: int) -> Scores:
    """Simulate, fit and score. Every tenth replicate is also checked for invariance."""
    data = design(random_state=seed)
    model, peer = SubgroupRegressor().fit(data.X, data.y), gaussian_mixture(data)
    low, high = model.summary().coefficients.to_numpy()[model.n_groups_ :, -2:].T
    count = data.labels.max() + 1
    return Scores(
        rand=rand_score(data.labels, model.labels_),
        bayes_rand=rand_score(data.labels, data.bayes_labels),
        right_count=model.n_groups_ == count,
        coverage=np.mean((low < 1) & (high > 1)),
        invariant=is_invariant(data, model.labels_, seed) if seed % 10 == 0 else np.nan,
        peer_rand=rand_score(data.labels, peer),
        peer_right_count=len(np.unique(peer)) == count,
    )


def study(design: Design, replicates: int) -> Scores:
    """The mean scores over seeds 0, 1, 2, ..."""
    runs = Parallel(n_jobs=-1)(delayed(replicate)(design, seed) for seed in range(replicates))
    return Scores(*np.nanmean(np.array(runs, dtype=float), axis=0))


def grouped_row(name: str, published: float | None, s: Scores) -> list[str]:
    """One line of the table for designs with subgroups."""
    checks = {
        "published": published is None or s.rand >= published,
        "Bayes": s.rand >= s.bayes_rand - 0.03,
        "K": s.right_count >= 0.9,
    }
    missed = ", ".join(check for check, met in checks.items() if not met)
    return [
        name,
        f"{s.rand:.3f}",
        f"{s.bayes_rand:.3f}",
        f"{published or ''}",
        f"{s.peer_rand:.3f}",
        f"{s.right_count:.1%}",
        f"{s.coverage:.1%}",
        verdict(not missed) + (f": {missed}" if missed else ""),
    ]


def main() -> None:
    """Run every design and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    replicates = parser.parse_args().replicates

    # With two groups the published figures are close to the Bayes rule, so those get more runs.
    grouped = {
        name: study(design, replicates * (2 if name.endswith("K 2") else 1))
        for name, (design, _) in GROUPED.items()
    }
    header = ["Design", "Rand", "Bayes rule", "Published", "Gaussian mixture", "Right K"]
    rows = [grouped_row(name, GROUPED[name][1], scores) for name, scores in grouped.items()]
    print_table([*header, "95% intervals cover", "Target"], rows)

    ungrouped = {name: study(design, replicates) for name, (design, _) in UNGROUPED.items()}
    rows = []
    for name, scores in ungrouped.items():
        needed = UNGROUPED[name][1]
        target = "" if needed is None else f"{needed:.0%}: {verdict(scores.right_count >= needed)}"
        rows.append([name, f"{scores.right_count:.1%}", f"{scores.peer_right_count:.1%}", target])
    print_table(["Noise", "One group", "Gaussian mixture", "Target"], rows)

    same = np.mean([scores.invariant for scores in (grouped | ungrouped).values()])
    print(f"Identical labels after changing units and row order: {same:.1%}, {verdict(same == 1)}")


if __name__ == "__main__":
    main()
