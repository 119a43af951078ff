"""The default `SubgroupRegressor` on a million rows of equal groups, against least squares.

python benchmarks/million.py
"""

import numpy as np
from common import in_new_process, median_seconds, print_machine, print_table, verdict
from sklearn.metrics import rand_score

import fusiontorch as ft


def measure(n: int) -> tuple[float, float, float, float]:
    """The seconds of the fit and of least squares, the Rand index and the Bayes rule's."""
    ft.SubgroupRegressor().fit(*ft.datasets.equal_groups(200, random_state=1)[:2])
    data, model = ft.datasets.equal_groups(n, random_state=0), ft.SubgroupRegressor()
    design = np.column_stack([np.ones(n), data.X])
    (ours,) = median_seconds(lambda: model.fit(data.X, data.y), repeats=3)
    (plain,) = median_seconds(lambda: np.linalg.lstsq(design, data.y), repeats=7)
    scores = (rand_score(data.labels, found) for found in (model.labels_, data.bayes_labels))
    return ours, plain, *scores


def main() -> None:
    """Print the table."""
    (tenth, *_), _ = in_new_process(measure, 10**5)
    (ours, plain, rand, bayes), peak = in_new_process(measure, 10**6)
    header = ["Fit", "`lstsq`", "Ratio (≤ 300)", "Fit, n = 100,000", "Ratio (≤ 15)"]
    row = [
        f"{ours:.1f} s",
        f"{plain:.3f} s",
        f"{ours / plain:.0f}×, {verdict(ours <= 300 * plain)}",
        f"{tenth:.1f} s",
        f"{ours / tenth:.1f}×, {verdict(ours <= 15 * tenth)}",
        f"{peak:.2f} GB, {verdict(peak < 2)}",
        f"{rand:.4f} ({bayes:.4f})",
    ]
    print_table([*header, "Peak memory (< 2)", "Rand (Bayes)"], [row])


if __name__ == "__main__":
    print_machine()
    main()
