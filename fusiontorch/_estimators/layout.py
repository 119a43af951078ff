"""Which of a regression's terms are common and which vary, and what everything is called."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from fusiontorch._data.rows import Rows
from fusiontorch._estimators.columns import COLUMNS, Columns
from fusiontorch._estimators.extras import Limits, qualified
from fusiontorch._fitting.fit import Fit
from fusiontorch._state.stored import Part
from fusiontorch._support import checks
from fusiontorch._support.messages import Message, message
from fusiontorch._support.units import as_units


@dataclass(frozen=True)
class Layout:
    """The map from the user's X and y to `Rows`."""

    columns: Columns
    varies: np.ndarray  # (terms,): whether each has a slope for each group
    response_names: list[str]
    flat: bool  # whether y was a vector
    limits: Limits | None = None
    # Which of `offset`, `exposure`, `trials`, `censored` and `units` the fit had, and their names.
    extras: dict[str, str | None] = field(default_factory=dict)

    @classmethod
    def of(cls, columns: Columns, varying: Any, y: Any, response: np.ndarray) -> Self:
        """`response` is y as an array."""
        name, q = getattr(y, "name", None), 1 if response.ndim == 1 else response.shape[1]
        plain = ["y" if name is None else str(name)] if q == 1 else [f"y{j}" for j in range(q)]
        varies = np.isin(columns.sources, columns.find("varying", varying))
        return cls(columns, varies, checks.column_names(y) or plain, response.ndim == 1)

    @property
    def common_names(self) -> list[str]:
        """The terms of x."""
        return [t for t, varies in zip(self.columns.terms, self.varies, strict=True) if not varies]

    @property
    def varying_names(self) -> list[str]:
        """The terms of z."""
        terms = zip(self.columns.terms, self.varies, strict=True)
        return ["intercept", *(term for term, varies in terms if varies)]

    def rows(self, table: Any, response: np.ndarray | None, **extras: Any) -> Rows:
        """With weights of 1, and responses of 0 if there are none."""
        terms, q = self.columns.encode(table), len(self.response_names)
        y = np.zeros((len(terms), q)) if response is None else response
        if len(y) != len(terms):
            raise ValueError(f"X has {len(terms)} rows but y has {len(y)}.")
        if y.size != len(y) * q:
            raise ValueError(f"y has shape {y.shape}, but the model has {q} response(s).")
        z = np.column_stack([np.ones(len(y)), terms[:, self.varies]])
        names = (*self.varying_names[1:], *self.common_names)
        rows = Rows.of(y.reshape(len(y), q), terms[:, ~self.varies], z, names=names)
        if (units := extras.pop("units", None)) is not None:
            rows = rows.but(unit=as_units(units, rows.n)[0].numpy())
        return qualified(rows, self.limits, response is not None, **extras)

    def require_extras(self, extras: dict[str, Any], has_y: bool) -> None:
        """New rows need what the fitted ones had. Without y, a rate or a chance needs no size."""
        for name, value in extras.items():
            needed = name == "offset" or (has_y and name not in ("censored", "units"))
            if value is None and name in self.extras and needed:
                raise ValueError(
                    message(name, f"The model was fitted with <{name}>; pass it here too.")
                )
            if (
                value is not None
                and name not in self.extras
                and not (name == "trials" and not has_y)
            ):
                raise ValueError(
                    message(name, f"The model was fitted without <{name}>; leave it out.")
                )

    def like_y(self, values: np.ndarray) -> np.ndarray:
        """(n, q) values in the shape that y had."""
        return values[:, 0] if self.flat else values

    def support(self, fit: Fit) -> np.ndarray:
        """Which common terms are in the model."""
        chosen = np.isin(np.arange(len(fit.beta)), fit.columns)
        return chosen & fit.beta.any(1) if fit.covariance is None else chosen

    def require_same_responses(self, y: Any) -> None:
        """Refuse a data frame that has the model's responses in another order."""
        names = checks.column_names(y) or self.response_names
        if names != self.response_names and sorted(names) == sorted(self.response_names):
            raise ValueError(f"y has the columns {names}; order them as {self.response_names}.")

    def on_undetermined(self, fit: Fit) -> list[Message]:
        """A note on any groups that cannot estimate their own coefficients."""
        open_entries = fit.undetermined[int(fit.never) :]
        if not len(groups := int(fit.never) + np.flatnonzero(open_entries.any(1))):
            return []
        sizes = np.bincount(fit.labels, minlength=len(fit.theta))[groups]
        each = zip(groups, sizes, strict=True)
        listed = ", ".join(f"{k} ({size} row{'s' * int(size != 1)})" for k, size in each)
        terms = ", ".join(np.array(self.varying_names)[open_entries.any(0)])
        bounded = ", or too often at a limit," * bool(self.limits or "censored" in self.extras)
        text = (
            f"The rows of group {listed} are too few or too alike{bounded} to determine the "
            "coefficients of {terms}, which are NaN. Lower <n_groups>, or let fewer columns vary."
        )
        return [message("undetermined", text, terms=terms)]


def _state(layout: Layout) -> dict[str, Any]:
    names = ("varies", "response_names", "flat", "limits", "extras")
    return {name: getattr(layout, name) for name in names} | {
        "columns": COLUMNS.to_state(layout.columns)
    }


LAYOUT = Part(
    _state, lambda state: Layout(**state | {"columns": COLUMNS.from_state(state["columns"])})
)
