"""LoCO against LocalOutlierFactor: ranking, false alarms and speed.

python benchmarks/loco.py
"""

import tracemalloc

import numpy as np
from common import median_seconds, print_machine, print_table, seconds, verdict
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import LocalOutlierFactor

from fusiontorch import LoCO
from fusiontorch.datasets import local_outliers

REPLICATES = 100


def ranking_row(scenario: str) -> list[object]:
    """The median AUC and, in brackets, the mean. Liu takes k from 8 to 20."""
    areas = []
    for seed in range(REPLICATES):
        X, _, outlier, _ = local_outliers(scenario, random_state=seed)
        peer = -LocalOutlierFactor(20).fit(X).negative_outlier_factor_
        scores = LoCO((8, 20)).fit(X).scores_, LoCO().fit(X).scores_, peer
        areas.append([roc_auc_score(outlier, values) for values in scores])
    medians, means = np.median(areas, axis=0).round(10), np.mean(areas, axis=0)
    figures = [f"{median:.4f} ({mean:.4f})" for median, mean in zip(medians, means, strict=True)]
    return [scenario, *figures, verdict(medians[0] == 1), verdict(medians[1] == 1)]


def false_alarm_row(width: int) -> list[object]:
    """The share of new points, from the law of 200 normal ones, whose p-value is below α."""
    p_values = []
    for seed in range(20):
        old, new = np.split(np.random.default_rng(seed).normal(size=(300, width)), [200])
        p_values.append([LoCO(ks).fit(old).p_values(new) for ks in (10, (5, 20))])
    rates = [np.mean(np.array(p_values) < alpha, axis=(0, 2)) for alpha in (0.01, 0.05)]
    return [width, *(f"{rate:.1%}" for rate in np.transpose(rates).ravel())]


def speed_row(width: int) -> list[object]:
    """100,000 normal points, on one thread each."""
    X = np.random.default_rng(0).normal(size=(100_000, width))
    ours, peer = median_seconds(
        lambda: LoCO().fit(X), lambda: LocalOutlierFactor(20).fit(X), repeats=3
    )
    tracemalloc.start()
    LoCO().fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    ratio = f"{ours / peer:.2f}×, {verdict(ours <= 2 * peer)}"
    return [width, f"{ours:.2f} s", f"{peer:.2f} s", ratio, f"{peak / 2**20:.0f} MiB"]


def main() -> None:
    """Run every study and print the tables."""
    print_machine()
    first = seconds(lambda: LoCO().fit(local_outliers().X))
    print(f"The first fit, with any compilation: {first:.1f} s\n")
    header = ["Scenario", "LoCO, k 8 to 20", "Default, k 5 to 20", "LOF(20)"]
    scenarios = ("unequal", "doubled", "equal", "ring", "fading ring")
    print_table([*header, "Target, 8 to 20", "Target, default"], list(map(ranking_row, scenarios)))
    header = ["Columns", "k 10, α 1%", "k 10, α 5%", "k 5 to 20, α 1%", "k 5 to 20, α 5%"]
    print_table(header, [false_alarm_row(width) for width in (2, 10)])
    speed()


def speed() -> None:
    """The speed target."""
    header = ["Columns", "LoCO", "LOF(20)", "Ratio (≤ 2)", "Peak memory"]
    print_table(header, [speed_row(width) for width in (2, 5)])


if __name__ == "__main__":
    main()
