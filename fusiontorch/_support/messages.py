"""Notes, warnings and errors that a command can put in its own words."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

_TERM = re.compile(r"<([^<>|]+)(?:\|([^<>]*))?>")


class Message(str):
    """Text for a Python user, which remembers how it was made.

    Attributes:
        kind: what it is about. Code tells messages apart by this, never by their text.
        template: the text, with ``{name}`` for each value. ``<term>`` marks a word that only
            Python users know, such as an argument; ``<term|words>`` shows other words for it.
        values: a value called `row` is a row's position.
    """

    kind: str
    template: str
    values: dict[str, Any]


def message(kind: str, template: str, **values: Any) -> Message:
    """The message of that kind."""
    made = Message(_filled(template, values, {}, ()))
    made.kind, made.template, made.values = kind, template, values
    return made


def verbatim(kind: str, text: str) -> Message:
    """One whose text is already final."""
    return message(kind, "{text}", text=text)


def worded(text: Any, terms: Mapping[str, str], lines: Sequence[int] = ()) -> str:
    """The text with other words for its `terms`, and with the rows' `lines` for their positions."""
    if not isinstance(text, Message):
        return str(text)
    return _filled(text.template, text.values, terms, lines)


def _filled(
    template: str, values: dict[str, Any], terms: Mapping[str, str], lines: Sequence[int]
) -> str:
    """The terms go in first, so a user's own text among the values is never changed."""
    shown = {k: worded(v, terms, lines) if isinstance(v, Message) else v for k, v in values.items()}
    if 0 <= values.get("row", -1) < len(lines):
        shown["row"], terms = lines[values["row"]], {**terms, "row": "line", "Row": "Line"}
    return _TERM.sub(lambda m: terms.get(m[1], m[2] or m[1]), template).format(**shown)
