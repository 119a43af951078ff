"""What qualifies a response: offsets, exposures, trials, limits and censoring."""

from typing import Any

import numpy as np

from fusiontorch._data.piles import limits_shown_by
from fusiontorch._data.rows import Rows
from fusiontorch._support import checks
from fusiontorch._support.messages import Message, message

Limits = tuple[float | None, float | None]


def qualified(rows: Rows, limits: Limits | None, has_y: bool, **given: Any) -> Rows:
    """The rows with the `offset`, `exposure`, `trials` and `censored` that are given, checked."""
    values = {
        name: _by_row(name, value, rows) for name, value in given.items() if value is not None
    }
    offset, y = values.get("offset"), rows.y[:, 0]
    if (exposure := values.get("exposure")) is not None:
        cure = "Drop the rows that were not observed at all."
        _require("exposure", exposure > 0, exposure, "<exposure> must be positive", cure)
        offset = np.log(exposure)[:, None] + (0 if offset is None else offset)
    if (trials := values.get("trials")) is not None:
        whole, rule = (trials >= 1) & (trials % 1 == 0), "<trials> must be whole and at least 1"
        _require("trials", whole, trials, rule, "Drop the rows that had none.")
        if has_y:
            cure = "It counts the successes, and <trials> the successes and failures together."
            _require("trials", (y >= 0) & (y <= trials), y, "<y> must be from 0 to <trials>", cure)
            cure = "Multiply a proportion by its <trials>."
            _require(
                "trials", np.abs(y - y.round()) < 1e-6, y, "With <trials>, <y> must be whole", cure
            )
    bounds = None
    if limits is not None or "censored" in values:
        floor, ceiling = limits or (None, None)
        bounds = np.tile(
            [-np.inf if floor is None else floor, np.inf if ceiling is None else ceiling],
            (rows.n, 1),
        )
    if (censored := values.get("censored")) is not None:
        rule, cure = "<censored> must be true or false", "It is true where the event was not seen."
        _require("censored", (censored == 0) | (censored == 1), censored, rule, cure)
        assert bounds is not None
        bounds[censored == 1] = np.column_stack([np.full(rows.n, -np.inf), y])[censored == 1]
    return rows.but(offset=offset, trials=trials, limits=bounds)


def as_limits(limits: Any, rows: Rows) -> Limits | None:
    """The argument `limits`, for rows that have none yet but may be censored."""
    y = rows.y[:, 0]
    if isinstance(limits, str) and limits == "auto":
        pair = limits_shown_by(y[(rows.weight > 0) & (rows.censoring == 0)])
    elif limits is None:
        return None
    else:
        pair = _as_pair(limits)
        cure = "Correct the value, or move the limit."
        if pair[0] is not None:
            _require("limits", y >= pair[0], y, f"<limits> put the floor at {pair[0]:g}", cure)
        if pair[1] is not None:
            _require("limits", y <= pair[1], y, f"<limits> put the ceiling at {pair[1]:g}", cure)
    return None if pair == (None, None) else pair


def require_some_known(rows: Rows, argument: str) -> None:
    """Bounds alone cannot place a regression."""
    counted = rows.weight > 0
    known, needed = np.count_nonzero(counted & (rows.censoring == 0)), rows.z.shape[1] + 2
    if known < needed:
        how_many = "every row" if not known else f"all but {known} row(s)"
        cure = "It should be true where the event was not seen."
        cure = cure if argument == "censored" else "Move the limits."
        text = (
            f"By <{argument}>, <y> is only a bound in {how_many}, the first being <row> {{row}}. "
            f"At least {needed} must be known. {cure}"
        )
        raise ValueError(
            message(argument, text, row=int((counted * rows.censoring).nonzero()[0][0]))
        )


def on_found_limits(limits: Limits, y: np.ndarray) -> list[Message]:
    """A note for each limit that was recognised, and not given."""
    text = (
        "Note: {count} rows pile up at {limit:g}, which is taken as a {end}. The estimates are "
        "for what <y> would be without it. If it is no limit, pass <no limits|limits=None>."
    )
    return [
        message("limit", text, count=np.count_nonzero(y == limit), limit=limit, end=end)
        for end, limit in zip(("floor", "ceiling"), limits, strict=True)
        if limit is not None
    ]


def _as_pair(limits: Any) -> Limits:
    try:
        floor, ceiling = (None if v is None or np.isinf(v) else float(v) for v in limits)
        if not (-np.inf if floor is None else floor) < (np.inf if ceiling is None else ceiling):
            raise ValueError
    except (TypeError, ValueError):
        text = (
            '<limits> must be "auto", None or (floor, ceiling), where the floor is the lower and '
            "None is no limit; got {limits!r}."
        )
        raise ValueError(message("limits", text, limits=limits)) from None
    return floor, ceiling


def _by_row(name: str, value: Any, rows: Rows) -> np.ndarray:
    """One value for each row; of an offset, for each response too. One number serves for all."""
    values, (n, q) = checks.as_tensor(name, value).double().numpy(force=True), rows.y.shape
    shapes = [(), (n,), (n, 1), *[(n, q)] * (name == "offset")]
    if values.shape not in shapes:
        text = f"<{name}> must have one value for each of the {n} rows, got shape {values.shape}."
        raise ValueError(message(name, text))
    table = values.reshape(n, -1) if values.ndim else np.full((n, 1), values)
    return table * np.ones(q) if name == "offset" else table[:, 0]


def _require(kind: str, passes: np.ndarray, values: np.ndarray, rule: str, cure: str) -> None:
    if not passes.all():
        row = int(passes.argmin())
        text = f"{rule}, but <row> {{row}} has {{value:g}}. {cure}"
        raise ValueError(message(kind, text, row=row, value=values[row]))
