"""A regression's arguments and data, ready for a fit."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fusiontorch._data.rows import Rows
from fusiontorch._estimators import extras
from fusiontorch._estimators.layout import Layout
from fusiontorch._mixture.notes import Notes
from fusiontorch._proposals.settings import Settings
from fusiontorch._support.messages import message


class Task(NamedTuple):
    """The arguments and the data of a fit, checked."""

    rows: Rows
    layout: Layout
    settings: Settings
    notes: Notes = ()

    def with_limits(self, given: Any, able: bool, censored: Any = None) -> "Task":
        """`given` is the argument `limits`. Only a refined mixture is `able` to take a y as a
        bound, and only for one response.
        """
        rows, found = self.rows, isinstance(given, str) and given == "auto"
        able = able and rows.y.shape[1] == 1
        limits = extras.as_limits(given, rows) if able or not found else None
        if limits is None and censored is None:
            return self
        argument = "censored" if censored is not None else "limits"
        if not able:
            text = (
                f"<{argument}> needs one response, no quantile but the median, no fixed "
                "<intercept>, and refine=True."
            )
            raise ValueError(message(argument, text))
        bounded = rows.but(limits=extras.qualified(rows, limits, True, censored=censored).limits)
        known = np.count_nonzero(bounded.censoring == 0)
        if found and censored is None and known < rows.design.shape[1] + 2:
            return self
        extras.require_some_known(bounded, argument)
        notes = extras.on_found_limits(limits, rows.y) if found and limits else []
        return Task(bounded, replace(self.layout, limits=limits), self.settings, tuple(notes))
