"""The arguments `units` and `intercept`, and what a model remembers of its units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from fusiontorch._data.rows import Rows
from fusiontorch._estimators.arguments import as_choice
from fusiontorch._fitting.fit import Fit
from fusiontorch._state.stored import by_fields
from fusiontorch._support.messages import message
from fusiontorch._support.units import as_units

if TYPE_CHECKING:
    import pandas as pd

# The kinds of intercept that units may have, by the argument. The search begins with the first.
_KINDS: dict[str, tuple[str | None, ...]] = {
    "auto": ("random", None),
    "group": (None,),
    "common": ("random", None),
    "fixed": ("fixed",),
    "random": ("random",),
}


@dataclass(frozen=True)
class KnownUnits:
    """The units of the fitted rows, in sorted order."""

    names: "pd.Index"
    labels: np.ndarray  # (u,)
    memberships: np.ndarray  # (u, groups)
    changes: np.ndarray  # (u, groups, d, q): what each adds to each group's Θ

    @classmethod
    def of(cls, units: Any, rows: Rows, fit: Fit) -> Self:
        """`units` is the argument of `fit`."""
        labels = np.empty(rows.n_units, np.int64)
        labels[rows.unit] = fit.labels
        return cls(names_of(units, rows.n), labels, *fit.of_units(rows))

    def find(self, units: Any, rows: Rows) -> np.ndarray:
        """The position of each row's unit, or −1 if it is new."""
        return rows.for_rows(positions(self.names, names_of(units, rows.n)))


KNOWN_UNITS = by_fields(KnownUnits, "names", "labels", "memberships", "changes")


def names_of(units: Any, n: int) -> "pd.Index":
    """The labels in sorted order. Those that are neither numbers, times nor text become text."""
    import pandas as pd

    name = getattr(units, "name", None)
    names = pd.Index(as_units(units, n)[1], tupleize_cols=False).infer_objects()
    plain = names.dtype.kind in "biufMm" or all(isinstance(label, str) for label in names)
    return (names if plain else names.map(str)).rename("unit" if name is None else str(name))


def positions(known: "pd.Index", wanted: "pd.Index") -> np.ndarray:
    """Where each wanted label is among the known ones, or −1. 7 and "7" are one unit."""
    if (known.dtype.kind in "biuf") != (wanted.dtype.kind in "biuf"):
        known, wanted = known.map(str), wanted.map(str)
    return known.get_indexer(wanted)


def intercept_settings(
    intercept: Any, rows: Rows, n_groups: int | None, refine: bool, measured: bool = True
) -> dict[str, Any]:
    """The settings that say whose the intercepts are."""
    kind, counted = as_choice("intercept", intercept, *_KINDS), rows.take(rows.weight > 0)
    if kind in ("fixed", "random") and counted.n_units == counted.n:
        cure = "Pass <units>" if rows.unit is None else "Every unit has one row. Check <units>"
        text = f"A {kind} <intercept> is for units of several rows. {cure}, or leave it out."
        raise ValueError(message("intercept", text))
    if kind == "fixed" and not measured:
        text = 'A fixed <intercept> needs a Gaussian <y> with no limits. Choose "random".'
        raise ValueError(message("intercept", text))
    if kind in ("common", "fixed") and rows.z.shape[1] == 1 and (kind, n_groups) != ("fixed", 1):
        text = (
            f"With a {kind} <intercept>, nothing differs between groups. List columns in <varying>."
        )
        raise ValueError(message("intercept", text))
    if kind == "common" and not refine:
        raise ValueError(
            'intercept="common" needs refine=True, since the paths fuse intercepts too.'
        )
    if rows.unit is None:
        return {"common_intercept": kind == "common"}
    if not refine:
        raise ValueError("units needs refine=True. For a bare path, use Problem(..., units=...).")
    _require_enough(counted.n_units, n_groups)
    smooth = n_groups is None or kind == "auto"
    return {"common_intercept": kind == "common", "unit_intercepts": _KINDS[kind], "smooth": smooth}


def require_unabsorbed(rows: Rows, design: np.ndarray, names: Sequence[str]) -> None:
    """Fixed intercepts leave only what differs within units. `design` begins with ones."""
    columns = design[:, 1:] - design[:, 1:].mean(0)
    within = columns - rows.for_rows(rows.unit_means(columns.T)).T
    if rows.n - rows.n_units <= within.shape[1]:
        text = 'The units have too few rows for a fixed <intercept> each. Choose "random".'
        raise ValueError(message("too few rows", text))
    left = np.abs(np.diagonal(np.linalg.qr(within, "r"))) / np.linalg.norm(columns, axis=0)
    for c in np.flatnonzero(left < 1e-7).tolist():
        alone = np.linalg.norm(within[:, c]) < 1e-7 * np.linalg.norm(columns[:, c])
        why = "is constant" if alone else "follows from the columns before it"
        text = (
            f"Within each unit, {{name}} {why}, so the fixed intercepts absorb it. Drop it, or "
            'set <intercept> to "random".'
        )
        raise ValueError(message("absorbed", text, name=names[c]))


def require_apart(table: Any, units: Any) -> None:
    """The units' own column among the covariates would be fitted as a number."""
    name = getattr(units, "name", None)
    if (
        name is not None
        and name in list(getattr(table, "columns", []))
        and table[name].equals(units)
    ):
        raise ValueError(
            f"Column {name!r} of X holds the units, so it is no covariate. Drop it from X."
        )


def _require_enough(n_units: int, n_groups: int | None) -> None:
    if n_units < 2:
        raise ValueError(message("units", "<units> is the same for every row. Leave it out."))
    if n_groups and n_groups > n_units:
        text = f"<n_groups> must be at most the {n_units} units, got {n_groups}."
        raise ValueError(message("too many groups", text))
