"""Clusters and outliers on public suites, beside the tools that users already have.

    python benchmarks/suites.py [clusters outliers clouds alarms scale] [--data FOLDER]

The folder has clusters/NAME.data.gz and NAME.labels*.gz, from Gagolewski's (2022) benchmarks, and
outliers/NAME.npz, from ADBench (Han et al., 2022). Genie runs if genieclust is installed.
"""

import argparse
import importlib.util
import itertools
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np
from common import parser_of_parts, print_machine, print_table, replicated, seconds
from scipy import stats
from sklearn.cluster import HDBSCAN, KMeans
from sklearn.ensemble import IsolationForest
from sklearn.metrics import adjusted_rand_score, roc_auc_score
from sklearn.mixture import GaussianMixture
from sklearn.neighbors import LocalOutlierFactor, NearestNeighbors

from fusiontorch import FusionClustering, LoCO, datasets

CLOUDS = {
    "normal": stats.norm(),
    "uniform": stats.uniform(),
    "exponential": stats.expon(),
    "t(3)": stats.t(3),
}


def mixture_by_bic(X: np.ndarray, _: int) -> np.ndarray:
    """Components are added until five in a row gain nothing."""
    best, least, count = GaussianMixture(), np.inf, 0
    while (count := count + 1) <= best.n_components + 5:
        model = GaussianMixture(count, random_state=0).fit(X)
        if (bic := model.bic(X)) < least:
            best, least = model, bic
    return best.predict(X)


def genie(X: np.ndarray, count: int) -> np.ndarray:
    """With its default threshold."""
    import genieclust

    return genieclust.Genie(count).fit_predict(X)


CLUSTERERS: dict[str, Callable[[np.ndarray, int], np.ndarray]] = {
    "Ours": lambda X, _: FusionClustering().fit_predict(X),
    "HDBSCAN": lambda X, _: HDBSCAN(max(5, len(X) // 100), copy=True).fit_predict(X),
    "Gaussian mixture": mixture_by_bic,
    "Ours, told K": lambda X, count: FusionClustering(n_clusters=count).fit_predict(X),
    "k-means, told K": lambda X, count: KMeans(count, n_init=10, random_state=0).fit_predict(X),
    **({"Genie, told K": genie} if importlib.util.find_spec("genieclust") else {}),
}

SCORERS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "Multiscale": lambda X: LoCO(scoring="multiscale").fit(X).scores_,
    "Published": lambda X: LoCO().fit(X).scores_,
    "LOF": lambda X: -LocalOutlierFactor().fit(X).negative_outlier_factor_,
    "Isolation forest": lambda X: -IsolationForest(random_state=0).fit(X).score_samples(X),
    "5th neighbour": lambda X: NearestNeighbors().fit(X).kneighbors()[0][:, -1],
}


def print_clusters(options: argparse.Namespace) -> None:
    """The adjusted Rand index against the best of a set's labellings, without its noise."""
    scores, times = {}, np.zeros(len(CLUSTERERS))
    FusionClustering().fit(datasets.round_clusters(random_state=0).X)  # loads the kernels
    for file in sorted(options.data.glob("clusters/*.data.gz")):
        name, X = file.name.removesuffix(".data.gz"), np.loadtxt(file)
        truths = [np.loadtxt(f, dtype=int) for f in sorted(file.parent.glob(f"{name}.labels*"))]
        for k, method in enumerate(CLUSTERERS.values()):
            start, found = perf_counter(), method(X, int(truths[0].max()))
            times[k] += perf_counter() - start
            best = max(adjusted_rand_score(t[t > 0], found[t > 0]) for t in truths)
            scores.setdefault(name, []).append(best)
    print_table(["Set", *CLUSTERERS], [*with_mean(scores), ["Total seconds", *times.round(1)]])


def print_outliers(options: argparse.Namespace) -> None:
    """The AUC, on standardised columns; and its median over 100 samples of Liu's scenarios."""
    scores = {}
    for file in sorted(options.data.glob("outliers/*.npz")):
        X, y = np.load(file)["X"], np.load(file)["y"]
        X = stats.zscore(X[:, np.ptp(X, axis=0) > 0])
        scores[file.stem] = [roc_auc_score(y, score(X)) for score in SCORERS.values()]
    print_table(["Set", *SCORERS], with_mean(scores))
    names = ("unequal", "doubled", "equal", "ring", "fading ring")
    medians = (np.median(replicated(partial(local_auc, name), 100)) for name in names)
    print_table(["Scenario", *names], [["Multiscale", *(f"{m:.4f}" for m in medians)]])


def local_auc(scenario: str, seed: int) -> float:
    """A given share spares the search for a threshold, which the AUC does not need."""
    X, _, outlier, _ = datasets.local_outliers(scenario, random_state=seed)
    return roc_auc_score(outlier, LoCO(scoring="multiscale", contamination=0.1).fit(X).scores_)


def with_mean(scores: dict[str, list[float]]) -> list[list[str]]:
    """The table's rows."""
    rows = [[name, *(f"{v + 0:.2f}" for v in own)] for name, own in scores.items()]
    return [*rows, ["**Mean**", *(f"{v:.3f}" for v in np.mean(list(scores.values()), axis=0))]]


def stays_whole(law: str, width: int, seed: int) -> bool:
    """Of 100, 300 or 1,000 rows, in turn."""
    X = CLOUDS[law].rvs(((100, 300, 1000)[seed % 3], width), random_state=seed)
    return FusionClustering().fit(X).n_clusters_ == 1


def print_clouds(options: argparse.Namespace) -> None:
    """How often one cloud is one cluster."""
    rows = (
        [
            width,
            *(
                f"{replicated(partial(stays_whole, law, width), options.replicates).mean():.0%}"
                for law in CLOUDS
            ),
        ]
        for width in (2, 10)
    )
    print_table(["Columns", *CLOUDS], rows)


def alarms(width: int, seed: int) -> list[float]:
    """Among 500 new normal points, after a fit to as many."""
    old, new = np.random.default_rng(seed + 1).normal(size=(2, 500, width))
    model = LoCO(scoring="multiscale").fit(old)
    return [np.mean(model.predict(new) < 0), *np.mean(model.p_values(new) <= [[0.01], [0.05]], 1)]


def print_alarms(_: argparse.Namespace) -> None:
    """The multiscale score's false alarms, over 20 fits."""
    rates = ((width, replicated(partial(alarms, width), 20).mean(0)) for width in (1, 2, 10, 50))
    rows = ([width, *(f"{rate:.1%}" for rate in own)] for width, own in rates)
    print_table(["Columns", '"auto"', "p ≤ 0.01", "p ≤ 0.05"], rows)


def print_scale(_: argparse.Namespace) -> None:
    """Three clusters in three columns, of which one has 1% of the rows."""
    rows = []
    for model, n in itertools.product(
        [FusionClustering(), LoCO(scoring="multiscale")], (500, 10**4, 10**5)
    ):
        truth = np.searchsorted([0.01, 0.5], np.arange(n) / n, "right")
        X = np.random.default_rng(0).normal(8 * np.eye(3)[truth])
        taken = seconds(partial(model.fit, X))
        tracemalloc.start()
        found = getattr(model.fit(X), "labels_", None)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        rare = "" if found is None else f"{adjusted_rand_score(truth == 0, found == found[0]):.3f}"
        rows += [[type(model).__name__, f"{n:,}", f"{taken:.1f} s", f"{peak:.0f} MB", rare]] * (
            n > 500
        )
    print_table(["Estimator", "Rows", "Time", "Its arrays' peak", "Rare cluster's index"], rows)


PARTS = {
    "clusters": print_clusters,
    "outliers": print_outliers,
    "clouds": print_clouds,
    "alarms": print_alarms,
    "scale": print_scale,
}

if __name__ == "__main__":
    parser = parser_of_parts(__doc__, PARTS, replicates=60)
    parser.add_argument("--data", type=Path)
    arguments = parser.parse_args()
    if arguments.data is None and {"clusters", "outliers"} & set(arguments.parts):
        parser.error("The suites need --data.")
    warnings.filterwarnings("ignore", ".*[Dd]uplicate")
    print_machine()
    for part in arguments.parts:
        PARTS[part](arguments)
