"""An estimator's state, which pickles and saved models both hold. It names no private class."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from sklearn.base import BaseEstimator

from fusiontorch._state.migrations import FORMAT, upgraded
from fusiontorch._support.frames import taking_frames


class Part(NamedTuple):
    """How a private attribute becomes a dictionary of plain values, and back."""

    to_state: Callable[[Any], dict[str, Any]]
    from_state: Callable[[dict[str, Any]], Any]


class Stored(BaseEstimator):
    """A subclass lists in `_parts` each attribute whose class is private.

    A change to what any part writes needs a default, or a new format with a migration.
    """

    _parts: ClassVar[dict[str, Part]] = {}

    def __init_subclass__(cls, **options: Any) -> None:
        """Public methods take the data frames of any library."""
        for name, method in list(vars(cls).items()):
            if inspect.isfunction(method) and not name.startswith("_"):
                setattr(cls, name, taking_frames(method))
        super().__init_subclass__(**options)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__(), _format=FORMAT)
        return state | {k: v.to_state(state[k]) for k, v in self._present(state).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Arguments that the state predates take their defaults."""
        state, arguments = upgraded(state), inspect.signature(type(self)).parameters.values()
        defaults = {a.name: a.default for a in arguments if a.default is not a.empty}
        parts = {k: v.from_state(state[k]) for k, v in self._present(state).items()}
        super().__setstate__(defaults | state | parts)

    def _present(self, state: dict[str, Any]) -> dict[str, Part]:
        return {name: part for name, part in self._parts.items() if state.get(name) is not None}


def by_fields(kind: type, *names: str) -> Part:
    """The part whose state is these of its fields, which hold plain values."""
    return Part(
        lambda value: {name: getattr(value, name) for name in names}, lambda state: kind(**state)
    )
