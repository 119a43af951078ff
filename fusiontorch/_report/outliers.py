"""The findings of a search for outliers."""

from typing import Any

import numpy as np
import pandas as pd

from fusiontorch._outliers import LoCO
from fusiontorch._report.findings import Findings, Picture, Section, drawing, group_record
from fusiontorch._support.words import listed, number

_MOST_ROWS, _MOST_COLUMNS = 20, 8


def of_outliers(model: LoCO, X: pd.DataFrame) -> Findings:
    """X is the table that was scored, indexed by the file's lines."""
    flagged, ks = model.scores_ > -model.offset_, model.n_neighbors_
    rows = pd.DataFrame({"outlier": flagged, "score": model.scores_}, X.index)
    verb = "stands apart from its" if flagged.sum() == 1 else "stand apart from their"
    headline = f"{flagged.sum():,} of the {len(X):,} rows {verb} neighbours{on_lines(rows)}."
    if not flagged.any():
        farthest = rows["score"].idxmax()
        headline = f"None of the {len(X):,} rows is marked. Line {farthest} stands out most."
    reasons = _reasons(model, X, flagged)
    rows["set_apart_by"] = reasons.groupby("row")["text"].agg("; ".join)
    meaning = (
        "The score says how far a row stands out, among its nearest rows or from the bulk. A "
        "typical row has under 1."
        if model.scoring == "multiscale"
        else "Over 1, a row is nobody's neighbour, and scores by its distance from the rest."
    )
    sentences = [
        headline,
        meaning,
        f"Rows that score over {number(-model.offset_)} are marked{_why(model)}.",
        "The scores rank the rows for a closer look; they are no test. The fringe of an ordinary "
        "cloud also scores high.",
    ]
    caption = "In brackets is the usual value of the row's neighbours."
    record = group_record(np.zeros(len(X), int), 1) | outlier_record(rows) | {"columns": list(X)}
    record["outlier_columns"] = (
        reasons.groupby("row")["column"].agg(list)[X.index[flagged]].tolist()
    )
    return Findings(
        "Outliers",
        sentences,
        rows,
        record,
        coefficients=X.std().rename("scale").rename_axis("column").reset_index(),
        sections=[
            worst_rows(
                rows.rename(columns={"set_apart_by": "set apart by"}), model.scores_, caption
            )
        ],
        pictures=[
            Picture("The rows, with the outliers ringed.", drawing("_outliers.rows", X, flagged)),
            Picture(
                "The scores. Outliers lie beyond the line.", drawing("_outliers.scores", model)
            ),
        ],
        facts={
            "Model": f"Local connectivity (LoCO), {model.scoring} score",
            "Columns": listed(list(X), 30),
            "Neighbours": " to ".join(map(str, sorted({ks[0], ks[-1]}))),
        },
    )


def _why(model: LoCO) -> str:
    """Where the threshold comes from, since it differs from one table to the next."""
    if not isinstance(model.contamination, str):
        return f", which keeps their share to about {100 * model.contamination:g}% or less"
    normal = ", as about 1% would in a normal cloud of this size and shape"
    return normal * (model.scoring == "multiscale")


def on_lines(rows: pd.DataFrame) -> str:
    """Where the outliers are, if they are few."""
    lines = [str(line) for line in rows.index[rows["outlier"]]]
    return f", on line{'s' * (len(lines) > 1)} {listed(lines)}" if 0 < len(lines) <= 6 else ""


def outlier_record(rows: pd.DataFrame) -> dict[str, Any]:
    """For --json."""
    lines = rows.index[rows["outlier"]].tolist()
    return {"n_outliers": len(lines), "outlier_lines": lines}


def worst_rows(table: pd.DataFrame, sizes: np.ndarray, caption: str) -> Section:
    """The table's most outlying rows, with their lines in the file."""
    top = table.iloc[np.argsort(-sizes, kind="stable")[:_MOST_ROWS], :_MOST_COLUMNS]
    shown = top.reset_index(names="line", allow_duplicates=True)
    return Section("The most outlying rows", shown, caption)


def _reasons(model: LoCO, X: pd.DataFrame, flagged: np.ndarray) -> pd.DataFrame:
    """For the outliers, and for the other rows that are shown. It is indexed by their lines."""
    wanted = flagged.copy()
    wanted[np.argsort(-model.scores_, kind="stable")[:_MOST_ROWS]] = True
    table = model.explain(X[wanted]).set_index("row")
    cells = zip(table["column"], table["value"], table["typical"], strict=True)
    return table.assign(text=[f"{name} = {number(a, 4)} ({number(b, 4)})" for name, a, b in cells])
