"""The findings of a clustering."""

from functools import partial

import numpy as np
import pandas as pd

from fusiontorch import plots
from fusiontorch._estimators import FusionClustering
from fusiontorch._report import findings
from fusiontorch._report.findings import Findings, Picture, Section
from fusiontorch._report.words import listed, number


def of_clusters(model: FusionClustering, X: pd.DataFrame) -> Findings:
    """X is the table that was clustered, indexed by the file's lines."""
    rows = findings.memberships(model.labels_, model.probabilities_, X.index)
    centres = pd.DataFrame(model.cluster_centers_, columns=X.columns)
    record = findings.group_record(model.labels_, model.n_clusters_)
    record |= {"columns": list(X), "centres": centres.to_dict("records")}
    sentences = [f"No clusters were found: the {len(X):,} rows form one cloud."]
    if model.n_clusters is not None or model.n_clusters_ > 1:
        sentences = findings.on_sizes(
            record["group_sizes"], bool(model.n_clusters), model._fit.notes
        )
    if model.n_clusters_ > 1:
        sentences += [_on_differences(model, X), findings.on_certainty(rows)]
    table = _centres(model, X)
    ends = zip(table["low"], table["high"], strict=True)
    shown = table[["column", "group", "centre"]].assign(
        **{"95% of its rows": [f"{number(low, 4)} to {number(high, 4)}" for low, high in ends]}
    )
    return Findings(
        "Clusters",
        sentences,
        rows,
        record,
        sections=[
            Section("Groups", findings.group_table(rows, X.iloc[:, :0])),
            Section("Centres", shown),
        ],
        pictures=[
            Picture("Each row, in the colour of its group.", partial(plots.groups, model, X)),
            Picture("The order in which the rows fuse.", partial(plots.dendrogram, model)),
        ],
        coefficients=table,
        facts={"Model": "Fusion clustering", "Columns": listed(list(X), 30), "Route": model.route_},
        notes=list(model._fit.notes),
    )


def _centres(model: FusionClustering, X: pd.DataFrame) -> pd.DataFrame:
    ranges = [np.quantile(own, [0.025, 0.975], axis=0) for _, own in X.groupby(model.labels_)]
    lines = [
        (name, k, model.cluster_centers_[k, c], *ends[:, c])
        for c, name in enumerate(X)
        for k, ends in zip(np.unique(model.labels_), ranges, strict=True)
    ]
    return pd.DataFrame(lines, columns=["column", "group", "centre", "low", "high"])


def _on_differences(model: FusionClustering, X: pd.DataFrame) -> str:
    between = (X.groupby(model.labels_).transform("mean").var() / X.var()).nlargest(3)
    parts = [f"{name} ({share:.0%})" for name, share in between.items()]
    return f"The groups explain the most variation in {listed(parts)}."
