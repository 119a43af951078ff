"""The findings of a clustering."""

import numpy as np
import pandas as pd

from fusiontorch._data.piles import limits_shown_by
from fusiontorch._estimators import FusionClustering
from fusiontorch._report import findings
from fusiontorch._report.findings import Findings, Picture, Section, drawing
from fusiontorch._support.words import listed, number, without_rounding


def of_clusters(model: FusionClustering, X: pd.DataFrame) -> Findings:
    """X is the table that was clustered, indexed by the file's lines."""
    rows = findings.memberships(model.labels_, model.probabilities_, X.index)
    centres = pd.DataFrame(model.cluster_centers_, columns=model.term_names_)
    record = findings.group_record(model.labels_, model.n_clusters_)
    used, values = list(X.columns[model.support_]), _values(X)
    record |= {"columns": used, "centres": centres.to_dict("records")}
    sentences = [f"No clusters were found: the {len(X):,} rows form one cloud."]
    if model.n_clusters is not None or model.n_clusters_ > 1:
        sentences = findings.on_sizes(
            record["group_sizes"], bool(model.n_clusters), model._fit.notes
        )
    if model.n_clusters_ > 1:
        sentences += [_on_differences(model, X), *_on_piles(X[used], model.labels_)]
        sentences.append(findings.on_certainty(rows))
    table = _centres(centres, values, model.labels_)
    ends = zip(table["low"], table["high"], strict=True)
    shown = table[["column", "group", "centre"]].assign(
        **{
            "95% of its rows": [
                f"{number(low, 4)} to {number(high, 4)}" if pd.notna(low) else ""
                for low, high in ends
            ]
        }
    )
    remarks = [
        "A centre follows the group's typical rows, so it can differ from their mean.",
        "For a category, the centre is its share of the rows." * (values.shape[1] > X.shape[1]),
        "Columns that were left out of the search are shown too." * (len(used) < X.shape[1]),
    ]
    return Findings(
        "Clusters",
        sentences,
        rows,
        record,
        sections=[
            Section("Groups", findings.group_table(rows, X.iloc[:, :0])),
            Section("Centres", shown, " ".join(filter(None, remarks))),
        ],
        pictures=[
            Picture("Each row, in the colour of its group.", drawing("groups", model, X)),
            Picture("The order in which the rows fuse.", drawing("dendrogram", model)),
        ],
        coefficients=table,
        facts={
            "Model": "Fusion clustering",
            "Columns": listed(used, 30),
            **findings.route_fact(model),
        },
        notes=list(model._fit.notes),
    )


def _values(X: pd.DataFrame) -> pd.DataFrame:
    """With an indicator for every level of each category."""
    columns = {}
    for name, column in X.items():
        if column.dtype != "category":
            columns[name] = column
        for level in column.cat.categories if column.dtype == "category" else ():
            columns[f"{name}[{level}]"] = (column == level).astype("boolean").mask(column.isna())
    return pd.DataFrame(columns)


def _centres(fitted: pd.DataFrame, values: pd.DataFrame, labels: np.ndarray) -> pd.DataFrame:
    groups, lines = values.astype(float).groupby(labels), []
    for name, kind in values.dtypes.items():
        for k, own in groups[name]:
            ends = [np.nan] * 2 if kind == "boolean" else own.quantile([0.025, 0.975])
            centre = fitted[name][k] if name in fitted else own.mean()
            size = 100 * own.abs().max()  # an iteration leaves more of a zero than rounding does
            lines.append((name, k, without_rounding(np.float64(centre), size), *ends))
    return pd.DataFrame(lines, columns=["column", "group", "centre", "low", "high"])


def _on_differences(model: FusionClustering, X: pd.DataFrame) -> str:
    """A category is named once, by its most telling level."""
    shares: dict[str, float] = {}
    for name in X:
        own = _values(X[[name]]).astype(float)
        between = own.groupby(model.labels_).transform("mean").mask(own.isna()).var() / own.var()
        shares |= between.nlargest(1).to_dict()
    parts = [f"{name} ({share:.0%})" for name, share in pd.Series(shares).nlargest(3).items()]
    return f"The groups explain the most variation in {listed(parts)}."


def _on_piles(X: pd.DataFrame, labels: np.ndarray) -> list[str]:
    """Where a group is mostly the rows at a floor or a ceiling, and has most of them."""
    sentences = []
    for name, column in X.select_dtypes("number").items():
        ends = limits_shown_by(column.dropna().to_numpy())
        for limit in (end for end in ends if end is not None):
            piled = (column == limit).groupby(labels)
            shares, parts = piled.mean(), piled.sum() / piled.sum().sum()
            if min(shares[group := parts.idxmax()], parts[group]) > 0.5 > shares.min():
                sentences.append(
                    f"In group {group}, {shares[group]:.0%} of the rows have {name} = "
                    f"{number(limit, 5)}. Such a pile can pass for a cluster."
                )
    return sentences
