"""The findings of a regression."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fusiontorch import plots
from fusiontorch._report import coefficients, effects, findings
from fusiontorch._report.findings import Findings, Picture, Section
from fusiontorch._report.outliers import on_lines, outlier_record, worst_rows
from fusiontorch._report.words import count, listed

_MOST_RESPONSES = 3  # that get sentences


def of_regression(
    model: Any, X: pd.DataFrame, y: pd.DataFrame, candidates: Any, extras: dict[str, pd.Series]
) -> Findings:
    """The tables are those that the model was fitted to, indexed by the file's lines."""
    summary, responses, family = model.summary(), list(y), getattr(model, "family", "gaussian")
    table = coefficients.estimates(model, responses)
    rows = findings.memberships(model.labels_, model.probabilities_, y.index)
    record: dict[str, Any] = findings.group_record(model.labels_, model.n_groups_) | {
        "response": responses,
        "family": family,
        "coef": coefficients.by_name(model.coef_, model.common_names_, responses),
        "group_coef": [
            coefficients.by_name(own, coefficients.own_terms(model), responses)
            for own in model.group_coef_
        ],
        "estimates": table.to_dict("records"),
    }
    members, own_rows, groups = "rows", rows, findings.group_table(rows, y.join(X, rsuffix=" "))
    if (units := extras.get("units")) is not None:
        members, own_rows = "units", rows[~units.duplicated()]
        record["n_units"] = len(own_rows)
        record["group_units"] = np.bincount(own_rows["group"], minlength=model.n_groups_).tolist()
        groups.insert(1, "units", np.take(record["group_units"], groups["group"]))
    sentences = _headline(model, record.get("group_units", record["group_sizes"]), members)
    centre = model._new_rows(X if X.shape[1] else None, y, **extras).z.mean(0)
    for name in responses[:_MOST_RESPONSES]:
        own = table[table["response"] == name]
        pooled = _pooled_slopes(model, X, y[name]) if family == "gaussian" and not extras else {}
        sentences += [
            *effects.on_differences(own, family, centre, model._fit.never),
            *effects.on_slopes(own, family, pooled),
        ]
    if model.n_groups_ > 1 and candidates is None:  # a boundary is certain by construction
        sentences.append(findings.on_certainty(own_rows, members))
    found = Findings(
        f"Subgroups in {listed(responses)}",
        sentences,
        rows,
        record,
        sections=[
            Section("Groups", groups),
            Section(
                "Coefficients", coefficients.for_reading(table), _caption(model, summary.notes[0])
            ),
        ],
        pictures=_pictures(model, X, y, extras),
        coefficients=table,
        facts={"Model": summary.title, **summary.facts, "Route": model.route_},
        notes=[note for note in model._fit.notes if note.kind != "outliers"],
    )
    if hasattr(model, "outliers_"):
        _add_outliers(found, model, y.join(X, rsuffix=" "))
    if hasattr(model, "selected_"):
        _add_boundary(found, model, candidates)
    return found


def _headline(model: Any, sizes: list[int], members: str) -> list[str]:
    if model.n_groups is not None or model.n_groups_ > 1:
        return findings.on_sizes(sizes, bool(model.n_groups), model._fit.notes, members)
    if any(note.kind == "smooth" for note in model._fit.notes):
        return [
            f"No subgroups were found: the {sizes[0]:,} units vary smoothly around one regression."
        ]
    return [f"No subgroups were found: one regression describes all {sizes[0]:,} {members}."]


def _caption(model: Any, caveat: str) -> str:
    links = {
        "logistic": "log-odds",
        "poisson": "log means",
        "negative_binomial": "log means",
        "gamma": "log means",
    }
    scale = (
        "log rates"
        if "exposure" in model._layout.extras
        else links.get(getattr(model, "family", ""))
    )
    columns = model._layout.columns
    bases = [f"{columns.names[c]}[{levels[0]}]" for c, levels in columns.levels.items()]
    parts = [
        f"The estimates are {scale}." if scale else "",
        caveat * (model.n_groups_ > 1 or "units" in model._layout.extras),
    ]
    parts += [f"Categories are compared with {listed(bases, 30)}."] * bool(bases)
    return " ".join(parts).strip()


def _pooled_slopes(model: Any, X: pd.DataFrame, y: pd.Series) -> dict[str, float]:
    """The clear slopes of least squares on the common terms, with no groups."""
    if model.n_groups_ == 1 or len(model.varying_names_) > 1 or not model.support_.any():
        return {}
    x = model._layout.columns.encode(X)[:, model.support_]
    x, centred = (x - x.mean(0)) / x.std(0), y.to_numpy() - y.mean()
    inverse = np.linalg.pinv(x.T @ x)
    slopes = inverse @ (x.T @ centred)
    clear = np.square(slopes) > 4 * np.var(centred - x @ slopes) * inverse.diagonal()
    return dict(zip(np.array(model.common_names_)[model.support_], slopes * clear, strict=True))


def _pictures(
    model: Any, X: pd.DataFrame, y: pd.DataFrame, extras: dict[str, pd.Series]
) -> list[Picture]:
    data = model, X if X.shape[1] else None, y
    caption = "Each thin line is a unit, and each thick one is a group's mean."
    return [
        *[Picture(caption, partial(plots.trajectories, *data, **extras))] * ("units" in extras),
        Picture("Each row, in the colour of its group.", partial(plots.groups, *data, **extras)),
        Picture(
            "What is left unexplained, without the groups and with them. Several peaks before "
            "and one after speak for groups.",
            partial(plots.residuals, *data, **extras),
        ),
        *[findings.path_picture(model)] * bool(len(model.path_)),
    ]


def _add_outliers(found: Findings, model: Any, values: pd.DataFrame) -> None:
    shifts = model.shifts_.reshape(len(values), -1)
    names = ["shift"] if shifts.shape[1] == 1 else [f"shift_{n}" for n in found.record["response"]]
    found.rows["outlier"], found.rows[names] = model.outliers_, shifts
    found.title = found.title.replace("Subgroups", "Outliers", 1)
    subject = count(model.outliers_.sum(), "row") if model.outliers_.any() else "No row"
    verb = "lie" if model.outliers_.sum() > 1 else "lies"
    found.sentences.insert(0, f"{subject} {verb} far from the regression{on_lines(found.rows)}.")
    found.record |= outlier_record(found.rows)
    if model.outliers_.any():
        found.sentences.insert(
            1, "The farthest few percent of ordinary rows count too, with small shifts."
        )
        sizes = np.abs(shifts / (values.iloc[:, : len(names)].std().to_numpy() + 1e-300)).max(1)
        shown = found.rows[["group", *names]].join(values, rsuffix=" ")
        caption = "The shift is how far the response was moved to fit its group."
        found.sections.insert(
            0, worst_rows(shown[model.outliers_], sizes[model.outliers_], caption)
        )


def _add_boundary(found: Findings, model: Any, candidates: pd.DataFrame) -> None:
    found.sentences.insert(1, f"The group is best told by {listed(model.selected_names_)}.")
    found.record["selected"] = model.selected_names_
    sets = [listed(list(candidates.columns[list(s)])) for s in model.ranking_]
    table = pd.DataFrame({"candidates": sets[: len(model.criteria_)], "BIC": model.criteria_})
    found.sections.append(Section("What decides the group", table, "Lower is better."))
    boundary = partial(plots.boundary, model, candidates)
    found.pictures.insert(0, Picture("Where one group gives way to another.", boundary))
