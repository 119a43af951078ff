"""HSA on Liu's two planes, StructuralHSA on the two regimes, and the tourism data if given.

python benchmarks/hsa.py [--replicates 100] [--published-replicates 25] [tourism.csv]
"""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from common import print_table, verdict
from joblib import Parallel, delayed
from sklearn.cluster import AgglomerativeClustering
from sklearn.metrics import rand_score
from sklearn.preprocessing import scale

from fusiontorch import HSA, StructuralHSA, candidate_pool, datasets

PUBLISHED = {"n_groups": 2, "penalty": "l1", "refine": False}
SEASONS = [0, 0, 1, 2, 2, 3, 4, 4, 3, 1, 0, 0]  # Liu's group of each month

# (family, boundary): the true set, Liu's pilot, and the published share for each gap
REGIMES = {
    ("gaussian", "line"): ((0, 1), "fusion", {0.0: 0.94, 0.1: 1.0, 0.2: 0.96}),
    ("logistic", "line"): ((0, 1), "bayes", {0.0: 0.88, 0.2: 0.88, 0.4: 0.94}),
    ("gaussian", "circle"): ((2, 3), "fusion", {0.0: 0.82, 0.1: 0.90, 0.2: 0.92}),
}


def planes(seed: int, both: bool, family: str) -> dict[str, float]:
    """No structure. The logistic design is also fitted with its two groups given."""
    X, y, truth, bayes = datasets.two_planes(family=family, random_state=seed)
    model = HSA(family).fit(X, y)
    scores = {"rand": rand_score(truth, model.labels_), "right": model.n_groups_ == 2}
    if both:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            published = HSA(family, power=2.5 if family == "gaussian" else 3, **PUBLISHED).fit(X, y)
        scores["procedure"] = rand_score(truth, published.labels_)
        scores["warned"] = any("restate" in str(warning.message) for warning in caught)
    return scores | {"bayes": rand_score(truth, bayes)}


def structured(seed: int, both: bool, family: str) -> dict[str, float]:
    """The true structural variable is given, so the Bayes rule makes no errors."""
    X, y, z, truth = datasets.two_regimes(family=family, random_state=seed)
    model = HSA(family).fit(X, y, z)
    scores = {"rand": rand_score(truth, model.labels_), "right": model.n_groups_ == 2, "bayes": 1}
    if both:
        scores["procedure"] = rand_score(truth, HSA(family, **PUBLISHED).fit(X, y, z).labels_)
    return scores


def regimes(seed: int, both: bool, family: str, boundary: str, gap: float) -> dict[str, float]:
    """Where the true set ranks among the 31 sets of z₁, z₂, their squares and their product."""
    X, y, z, truth = datasets.two_regimes(
        family=family, boundary=boundary, gap=gap, random_state=seed
    )
    (true, pilot, _), pool = REGIMES[family, boundary], candidate_pool(z)
    model = StructuralHSA(family, max_size=None)
    scores = {"top": float(true in model.narrow(X, y, pool)[:3])}
    if both:
        published = StructuralHSA(family, max_size=None, narrowing="clustering", pilot=pilot)
        top = published.narrow(X, y, pool)[:3]
        scores |= {"procedure": true in top, "within": any({*true} <= {*found} for found in top)}
    if both and not gap:
        model.fit(X, y, pool)
        scores |= {"selected": model.ranking_[0] == true, "rand": rand_score(truth, model.labels_)}
    return scores


def quietly(task: Callable[..., dict[str, float]], *arguments: object) -> dict[str, float]:
    """Small logistic groups are often separated, and say so."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "In group|The groups merely")
        return task(*arguments)


def study(options: argparse.Namespace, task: Callable[..., dict], *arguments: object) -> pd.Series:
    """The mean scores over seeds 0, 1, 2, ..."""
    seeds, first = range(options.replicates), options.published_replicates
    runs = (delayed(quietly)(task, seed, seed < first, *arguments) for seed in seeds)
    return pd.DataFrame(Parallel(n_jobs=-1)(runs), dtype=float).mean()


def print_planes(options: argparse.Namespace) -> None:
    """The logistic design has no target."""
    rows = []
    for name, task, family in [
        ("Two planes, Gaussian", planes, "gaussian"),
        ("Two planes, Poisson", planes, "poisson"),
        ("Logistic", planes, "logistic"),
        ("Logistic, with its structure", structured, "logistic"),
    ]:
        s = study(options, task, family)
        # Liu's "about 0.8" is read off a figure, to one digit, and is that of the Gaussian family.
        published = family != "gaussian" or round(s["rand"], 1) >= 0.8
        met = published and s["rand"] >= s["bayes"] - 0.03 and s["right"] >= 0.9
        figures = [f"{s[column]:.3f}" for column in ("procedure", "rand", "bayes")]
        warned = f"{s['warned']:.0%}" if name == "Logistic" else ""
        rows.append(
            [name, *figures, f"{s['right']:.0%}", warned, verdict(met) * (family != "logistic")]
        )
    header = ["Design", "Liu's procedure", "Default", "Bayes rule", "Right K"]
    print_table([*header, "Procedure warns of restating y", "Target"], rows)


def print_regimes(options: argparse.Namespace) -> None:
    """How often the true set is among the top three; in brackets, a set that contains it."""
    rows = []
    for (family, boundary), (*_, published) in REGIMES.items():
        for gap, share in published.items():
            s = study(options, regimes, family, boundary, gap)
            figures = [
                f"{share:.0%}",
                f"{s['procedure']:.0%} ({s['within']:.0%})",
                f"{s['top']:.0%}",
            ]
            whole = ["", ""] if gap else [f"{s['selected']:.0%}", f"{s['rand']:.3f}"]
            rows.append(
                [f"{family}, {boundary}", gap, *figures, *whole, verdict(s["top"] >= share)]
            )
    header = ["Design", "Gap", "Published", "Liu's procedure", "Default"]
    print_table([*header, "Selected", "Rand", "Target"], rows)


def print_tourism(file: str) -> None:
    """Liu ranks the months by their distance in (overnights, attendance)."""
    months = pd.read_csv(file)
    X, y, both = months[["overnights"]], months["attendance"], months[["overnights", "attendance"]]
    fits = {
        "Liu's procedure": HSA(**PUBLISHED | {"n_groups": 5}).fit(X, y, both),
        "Default, with Liu's structure": HSA(n_groups=5).fit(X, y, both),
        "Default, with overnights as the structure": HSA(n_groups=5).fit(X, y, X),
        "Default, with no structure": HSA(n_groups=5).fit(X, y),
        "Ward's method": AgglomerativeClustering(5).fit(scale(both)),
    }
    scores = {
        k: rand_score(np.take(SEASONS, months["months"] - 1), m.labels_) for k, m in fits.items()
    }
    rows = [[name, f"{score:.3f}", verdict(score >= 0.95)] for name, score in scores.items()]
    print_table(["Tourism, five groups", "Rand", "Target (≥ 0.95)"], rows)


def main() -> None:
    """Run every study and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tourism", nargs="?")
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--published-replicates", type=int, default=25)
    options = parser.parse_args()
    if options.tourism:
        print_tourism(options.tourism)
    print_planes(options)
    print_regimes(options)


if __name__ == "__main__":
    main()
