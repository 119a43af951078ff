"""Which of a regression's terms are common and which vary, and what everything is called."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fusiontorch import _checks
from fusiontorch._estimators.columns import Columns
from fusiontorch._selection.fit import Fit
from fusiontorch._selection.table import Rows


@dataclass(frozen=True)
class Layout:
    """The map from the user's X and y to `Rows`."""

    columns: Columns
    varies: np.ndarray  # (terms,): whether each has a slope for each group
    response_names: list[str]
    flat: bool  # whether y was a vector

    @classmethod
    def of(cls, columns: Columns, varying: Any, y: Any, response: np.ndarray) -> Self:
        """`response` is y as an array."""
        name, q = getattr(y, "name", None), 1 if response.ndim == 1 else response.shape[1]
        plain = ["y" if name is None else str(name)] if q == 1 else [f"y{j}" for j in range(q)]
        varies = np.isin(columns.sources, columns.find("varying", varying))
        return cls(columns, varies, _checks.column_names(y) or plain, response.ndim == 1)

    @property
    def common_names(self) -> list[str]:
        """The terms of x."""
        return [t for t, varies in zip(self.columns.terms, self.varies, strict=True) if not varies]

    @property
    def varying_names(self) -> list[str]:
        """The terms of z."""
        terms = zip(self.columns.terms, self.varies, strict=True)
        return ["intercept", *(term for term, varies in terms if varies)]

    def rows(self, table: Any, response: np.ndarray | None) -> Rows:
        """With weights of 1, and responses of 0 if there are none."""
        terms, q = self.columns.encode(table), len(self.response_names)
        y = np.zeros((len(terms), q)) if response is None else response
        if len(y) != len(terms):
            raise ValueError(f"X has {len(terms)} rows but y has {len(y)}.")
        if y.size != len(y) * q:
            raise ValueError(f"y has shape {y.shape}, but the model has {q} response(s).")
        z = np.column_stack([np.ones(len(y)), terms[:, self.varies]])
        return Rows.of(y.reshape(len(y), q), terms[:, ~self.varies], z)

    def like_y(self, values: np.ndarray) -> np.ndarray:
        """(n, q) values in the shape that y had."""
        return values[:, 0] if self.flat else values

    def support(self, fit: Fit) -> np.ndarray:
        """Which common terms are in the model."""
        chosen = np.isin(np.arange(len(fit.beta)), fit.columns)
        return chosen & fit.beta.any(1) if fit.covariance is None else chosen

    def require_same_responses(self, y: Any) -> None:
        """Refuse a data frame that has the model's responses in another order."""
        names = _checks.column_names(y) or self.response_names
        if names != self.response_names and sorted(names) == sorted(self.response_names):
            raise ValueError(f"y has the columns {names}; order them as {self.response_names}.")

    def describe_undetermined(self, fit: Fit) -> str:
        """Which groups cannot estimate their own slopes."""
        groups = np.flatnonzero(fit.undetermined.any(1))
        sizes = np.bincount(fit.labels)[groups]
        listed = ", ".join(f"{k} ({size} rows)" for k, size in zip(groups, sizes, strict=True))
        terms = ", ".join(np.array(self.varying_names)[fit.undetermined.any(0)])
        return (
            f"The rows of group {listed} are too few or too alike to determine the coefficients of "
            f"{terms}, which are NaN. Lower n_groups, or let fewer columns vary."
        )
