"""The findings of a regression with regions."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fusiontorch._report import coefficients
from fusiontorch._report.findings import Findings, Picture, Section, drawing
from fusiontorch._support.words import count, listed, number

_MOST_PICTURES = 12


def of_regions(model: Any, lines: pd.Index) -> Findings:
    """`lines` are those of the fitted rows in the file."""
    summary = model.summary()
    terms = coefficients.own_terms(model)
    response = model._layout.response_names[0]
    counts = dict(zip(terms, model.n_regions_.tolist(), strict=True))
    keys = [(term, str(k)) for term in terms for k in range(counts[term])]
    keys += [(term, coefficients.EVERY_GROUP) for term in model.common_names_]
    table = coefficients.with_estimates(pd.DataFrame([(response, *key) for key in keys]), summary)
    shown, table = (
        t.rename(columns={"group": "region"}) for t in (coefficients.for_reading(table), table)
    )
    extents = table[["term", "region"]].join(summary.groups.reset_index(drop=True), how="inner")
    record = {"n_rows_used": len(lines), "response": [response], "family": model.family}
    record |= {"n_regions": counts, "estimates": table.to_dict("records")}
    draw = drawing("regions", model)
    return Findings(
        f"Regions in {response}",
        _sentences(model, terms),
        row_results(model.coef_labels_, model.row_coef_, terms, lines),
        record,
        sections=[Section("Coefficients", shown, summary.notes[0]), Section("Regions", extents)],
        pictures=[
            Picture(f"Where {_subject(terms, c)} differs.", partial(draw, c))
            for c in range(len(terms))[:_MOST_PICTURES]
        ],
        coefficients=table,
        facts={"Model": summary.title, **summary.facts},
    )


def row_results(
    labels: np.ndarray, values: np.ndarray, terms: list[str], lines: pd.Index
) -> pd.DataFrame:
    """Each row's region and coefficient, for each term."""
    regions, own = (pd.DataFrame(table, lines, terms) for table in (labels, values))
    return regions.add_prefix("region_").join(own.add_prefix("coef_"))


def _sentences(model: Any, terms: list[str]) -> list[str]:
    rows, changing = len(model.row_coef_), np.flatnonzero(model.n_regions_ > 1).tolist()
    if not changing:
        return [f"No regions were found: one regression describes all {rows:,} rows."]
    sentences = []
    for c in changing:
        values, subject = model.row_coef_[:, c], _subject(terms, c)
        where = f"has {count(model.n_regions_[c], 'region')}"
        if model._places.line is not None:
            points = pd.Index(model.change_points_[model.varying_names_[c]])
            spelt = points.astype(str) if model._places.dated else points.map("{:.10g}".format)
            where = f"changes at {model._places.axes[0]} {listed(list(spelt))}"
        ends = f"{number(values.min())} to {number(values.max())}"
        sentences.append(f"T{subject[1:]} {where}. Its values run from {ends}.")
    if steady := [_subject(terms, c) for c in range(len(terms)) if c not in changing]:
        sentences.append(f"No change was found in {listed(steady)}.")
    return sentences


def _subject(terms: list[str], c: int) -> str:
    return f"the slope of {terms[c]}" if c else "the intercept"
