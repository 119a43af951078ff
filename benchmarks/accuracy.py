"""How often the estimators find the true subgroups, and only those.

python benchmarks/accuracy.py [--replicates 100] [--published-replicates 25] [--only PREFIX]
"""

import argparse
from typing import Any

import numpy as np
import pandas as pd
from cases import GROUPED, UNGROUPED, Case
from common import print_table, verdict
from joblib import Parallel, delayed
from scipy import stats
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, OrthogonalMatchingPursuitCV
from sklearn.metrics import rand_score
from sklearn.mixture import GaussianMixture

from fusiontorch.datasets import Simulation


def gaussian_mixture(data: Simulation) -> np.ndarray:
    """What a user would try: a mixture chosen by BIC, on the residuals if there is a regression."""
    points = data.X
    if data.y.size:
        wide = data.X.shape[1] > 20
        regression = OrthogonalMatchingPursuitCV(max_iter=15) if wide else LinearRegression()
        points = (data.y - regression.fit(data.X, data.y).predict(data.X)).reshape(len(data.y), -1)
    fits = (GaussianMixture(k, random_state=0).fit(points) for k in range(1, 7))
    return min(fits, key=lambda fit: fit.bic(points)).predict(points)


def is_invariant(data: Simulation, model: Any, seed: int) -> bool:
    """Whether the labels survive shuffling the rows and changing every unit."""
    rng = np.random.default_rng(seed)
    order = rng.permutation(len(data.X))
    x, y = (
        (values + rng.normal(0, 100, values.shape[1:])) * 10 ** rng.uniform(-4, 4, values.shape[1:])
        for values in (data.X, data.y)
    )
    return np.array_equal(clone(model).fit(x[order], y[order]).labels_, model.labels_[order])


def rand_without_outliers(data: Simulation, labels: np.ndarray) -> float:
    """Schuberg leaves out the rows whose squared error exceeds the χ² 95% quantile."""
    centres = np.array([np.median(data.X[data.labels == k], 0) for k in np.unique(data.labels)])
    near = np.square(data.X - centres[data.labels]).sum(1) < stats.chi2.ppf(0.95, data.X.shape[1])
    return rand_score(data.labels[near], labels[near])


def replicate(name: str, case: Case, seed: int, with_procedure: bool) -> dict[str, float]:
    """Simulate, fit and score. Every twentieth replicate is also checked for invariance."""
    data = case.simulate(random_state=seed)
    model, peer = clone(case.default).fit(data.X, data.y), gaussian_mixture(data)
    scores = {
        "rand": rand_score(data.labels, model.labels_),
        "bayes": rand_score(data.labels, data.bayes_labels),
        "right count": model.labels_.max() == data.labels.max(),
        "peer": rand_score(data.labels, peer),
        "peer right count": len(np.unique(peer)) == data.labels.max() + 1,
        "wide": data.X.shape[1] > len(data.X),
    }
    if seed % 20 == 0:
        scores["invariant"] = is_invariant(data, model, seed)
    if with_procedure and case.procedure is not None:
        procedure = clone(case.procedure).fit(data.X, data.y)
        scores["procedure"] = rand_score(data.labels, procedure.labels_)
    if name.startswith(
        ("Equal groups", "Covariate groups", "Two responses")
    ):  # their first slopes are 1
        table = model.summary().coefficients
        low, high = table[table.index.str.contains(r"\bx[0-4]$")].to_numpy()[:, -2:].T
        scores["coverage"] = np.mean((low < 1) & (high > 1))
    if name.startswith("Equal groups"):
        scores |= {"true": model.support_[:5].sum(), "false": model.support_[5:].sum()}
    if name.startswith("Round clusters"):
        scores["inliers"] = rand_without_outliers(data, model.labels_)
    return scores


def study(name: str, case: Case, options: argparse.Namespace) -> pd.Series:
    """The mean scores over seeds 0, 1, 2, ..., and their standard errors."""
    seeds, first = range(options.replicates * case.repeats), options.published_replicates
    runs = Parallel(n_jobs=-1)(delayed(replicate)(name, case, seed, seed < first) for seed in seeds)
    scores = pd.DataFrame(runs, dtype=float)
    return pd.concat([scores.mean(), scores.sem().add_suffix(" error")])


def grouped_row(name: str, published: float, s: pd.Series) -> list[object]:
    """A published figure above the Bayes rule is compared on the rows that the paper scored."""
    ours = s.get("inliers", s["rand"]) if published > s["bayes"] else s["rand"]
    checks = {
        "published": ours >= published,
        "Bayes": s["rand"] >= s["bayes"] - (0.05 if s["wide"] else 0.03),
        "K": s["right count"] >= 0.9,
    }
    missed = ", ".join(check for check, met in checks.items() if not met)
    default = f"{s['rand']:.3f} ± {s['rand error']:.3f}" + (
        "" if ours == s["rand"] else f" ({ours:.3f})"
    )
    figures = [
        f"{s.get('procedure', np.nan):.3f}",
        default,
        f"{s['peer']:.3f}",
        f"{s['bayes']:.3f}",
    ]
    target = verdict(not missed) + (f": {missed}" if missed else "")
    return [name, published, *figures, f"{s['right count']:.1%}", target]


def slopes_row(name: str, s: pd.Series) -> list[object]:
    """Selection and coverage, which have targets with equal groups."""
    if "true" not in s:
        return [name, "", "", f"{s['coverage']:.1%}", ""]
    met = s["true"] == 5 and s["false"] <= 0.5 and 0.92 <= s["coverage"] <= 0.98
    return [name, f"{s['true']:.2f}", f"{s['false']:.2f}", f"{s['coverage']:.1%}", verdict(met)]


def ungrouped_row(name: str, needed: float | None, s: pd.Series) -> list[object]:
    """How often there is one group."""
    target = "" if needed is None else f"{needed:.0%}: {verdict(s['right count'] >= needed)}"
    ours = f"{s['right count']:.1%} ± {s['right count error']:.1%}"
    return [name, ours, f"{s['peer right count']:.1%}", target]


def main() -> None:
    """Run every design and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--published-replicates", type=int, default=25)
    parser.add_argument("--only", default="", help="the start of the names of the designs to run")
    options = parser.parse_args()
    grouped, ungrouped = (
        {
            name: study(name, c, options)
            for name, c in cases.items()
            if name.startswith(options.only)
        }
        for cases in (GROUPED, UNGROUPED)
    )
    header = ["Design", "Published", "Its procedure", "Default", "Gaussian mixture", "Bayes rule"]
    rows = [grouped_row(name, GROUPED[name].target, s) for name, s in grouped.items()]
    print_table([*header, "Right K", "Target"], rows)
    rows = [slopes_row(name, s) for name, s in grouped.items() if "coverage" in s]
    print_table(["Design", "True columns", "False columns", "95% intervals cover", "Target"], rows)
    rows = [ungrouped_row(name, UNGROUPED[name].target, s) for name, s in ungrouped.items()]
    print_table(["Noise", "One group", "Gaussian mixture", "Target"], rows)
    same = np.mean([scores["invariant"] for scores in (grouped | ungrouped).values()])
    print(f"Identical labels after changing units and row order: {same:.1%}, {verdict(same == 1)}")


if __name__ == "__main__":
    main()
