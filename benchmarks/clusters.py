"""FusionClustering on iris and, given its file, on the UCI Seeds data.

python benchmarks/clusters.py [seeds_dataset.txt]
"""

import argparse

import numpy as np
from cases import schuberg
from common import print_table, verdict
from sklearn.datasets import load_iris
from sklearn.mixture import GaussianMixture

from fusiontorch import FusionClustering, metrics


def main() -> None:
    """Cluster each data set into three, and with no number given."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="?")
    file, rows = parser.parse_args().seeds, []
    tables = {"Iris, Rand index": (*load_iris(return_X_y=True), 0.886)}
    if file:
        seeds = np.loadtxt(file)
        tables["Seeds, right of 210"] = seeds[:, :-1], seeds[:, -1], 191
    for name, (X, truth, published) in tables.items():
        models = (
            schuberg(3),
            FusionClustering(n_clusters=3),
            GaussianMixture(3, n_init=5, random_state=0),
        )
        labels = [model.fit_predict(X) for model in models]
        if published < 1:
            scores = [round(metrics.rand_index(truth, found), 3) for found in labels]
        else:
            scores = [round(len(X) * metrics.matched_accuracy(truth, found)) for found in labels]
        chosen = FusionClustering().fit(X).n_clusters_
        rows.append([name, published, *scores, chosen, verdict(scores[1] >= published)])
    header = ["Data", "Published", "Its procedure", "Default", "Gaussian mixture"]
    print_table([*header, "K if not given", "Target"], rows)


if __name__ == "__main__":
    main()
