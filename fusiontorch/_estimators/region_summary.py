"""The summary of a `GraphRegressor`."""

from typing import Any

import numpy as np
import pandas as pd

from fusiontorch._estimators.summary import Summary, wald_table
from fusiontorch._mixture.families import FAMILIES

CAVEAT = (
    "Standard errors take the regions as given. The same data drew them, so the intervals are too "
    "narrow where a region is small or faint."
)


def summarise_regions(model: Any, alpha: float) -> Summary:
    """One line for each region of each coefficient."""
    fit, layout, family = model._fit, model._layout, FAMILIES[model._family]
    counts = dict(zip(layout.varying_names, fit.counts, strict=True))
    names = [f"{term}, region {k}" for term, count in counts.items() for k in range(count)]
    estimates = pd.Series(fit.values, [*names, *layout.common_names])
    facts = {
        "Response": layout.response_names[0],
        "Rows": str(len(fit.site)),
        "Sites": str(fit.labels.shape[1]),
        "Regions": "; ".join(f"{term} {count}" for term, count in counts.items()),
        "Family": family.name,
    }
    noise = [f"scale {fit.noise[0]:.4g}"] * (not family.discrete) + family.describe(
        fit.noise[1:], 1
    )
    facts |= {"Noise": "; ".join(noise)} if noise else {}
    facts |= {name.capitalize(): own or "given" for name, own in layout.extras.items()}
    notes = [CAVEAT, *model._notes]
    if model._pieces > 1:
        notes.append(f"Note: the graph has {model._pieces} separate pieces, which share no region.")
    if model._places.in_order:
        notes.append("Note: there are no coordinates and no graph, so the sites are in a chain.")
    regions = pd.concat([_extents(model, labels) for labels in fit.labels]).set_axis(names)
    table = wald_table(estimates, fit.errors, fit.degrees, alpha)
    return Summary("Regression with regions", facts, table, regions, tuple(notes))


def _extents(model: Any, labels: np.ndarray) -> pd.DataFrame:
    """Each region's size; and its ends along a line, or its centre on a map."""
    places = model._places
    table = pd.DataFrame(
        {"sites": np.bincount(labels), "rows": np.bincount(labels[model._fit.site])}
    )
    if places.line is not None:
        along = pd.Series(places.line).groupby(labels)
        return table.assign(**{"from": along.min(), "to": along.max()})
    if places.points is None:
        return table
    return table.join(
        pd.DataFrame(places.points, None, places.axes).groupby(labels).mean().add_prefix("mean ")
    )
