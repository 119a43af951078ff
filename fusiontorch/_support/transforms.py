"""The names of transformed columns, such as log(x). A name alone says how its column is made."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# Those that act on each value alone; a spline also needs its knots.
FUNCTIONS: dict[str, Callable[[Any], Any]] = {"log": np.log, "sqrt": np.sqrt, "square": np.square}
INVERSES: dict[str, Callable[[Any], Any]] = {
    "log": np.exp,
    "sqrt": lambda values: np.square(np.maximum(values, 0)),
}
TRANSFORMS = (*FUNCTIONS, "spline")

_CALL = re.compile(rf"(?i)({'|'.join(TRANSFORMS)})([1-9]?) ?\((.+)\)")


class Call(NamedTuple):
    """The parts of a name such as spline2(age)."""

    function: str
    bend: int  # which of a spline's added terms it is, from 1; 0 if it is not numbered
    argument: str


def as_call(name: str) -> Call | None:
    """Its parts, if the name is that of a transform."""
    found = _CALL.fullmatch(name.strip())
    return Call(found[1].lower(), int(found[2] or 0), found[3].strip()) if found else None


def is_bend(name: str) -> bool:
    """Whether it is one of the terms that a spline adds, which mean little alone."""
    return (call := as_call(name)) is not None and call.bend > 0
