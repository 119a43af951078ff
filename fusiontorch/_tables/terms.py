"""Columns that are worked out from others, by a fixed set of transforms. No text is evaluated.

A term's name says how it is made, so a saved model needs only its names and any splines' knots.
"""

import itertools
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from fusiontorch._support.splines import KNOTS, knots_of, spline_terms
from fusiontorch._support.transforms import FUNCTIONS, as_call
from fusiontorch._tables import categories
from fusiontorch._tables.header import folded

if TYPE_CHECKING:
    from fusiontorch._tables.table import FileTable

_MOST_FACTORS, _LONGEST = 6, 300


class Term(NamedTuple):
    """Its values, under its name; and the file's columns that it comes from."""

    values: pd.Series
    sources: frozenset[str]

    @property
    def name(self) -> str:
        """In the file's own spelling."""
        return str(self.values.name)

    def but(self, name: str, values: pd.Series | np.ndarray) -> "Term":
        """Another, from the same columns."""
        return Term(pd.Series(values, self.values.index, float, name), self.sources)


class Terms:
    """The terms of a table that have been asked for.

    Attributes:
        made: by name.
        knots: of each spline, by the name of what it bends in.
        coded: the columns whose numbers are codes of categories.
    """

    rebuilding = False
    coded: Sequence[str] = ()

    def __init__(self, table: "FileTable") -> None:
        self.table, self.made, self.knots = table, dict[str, Term](), dict[str, list[float]]()

    def recall(self, knots: dict[str, list[float]]) -> None:
        """Prepare to rebuild a saved model's terms."""
        self.knots, self.rebuilding = dict(knots), True

    def make(self, text: str) -> list[str]:
        """The names of the columns that the text stands for; none if it is no term."""
        plausible = len(text) <= _LONGEST and len(re.findall(r"[:*(^]", text)) <= 2 * _MOST_FACTORS
        found = self._parsed(text.strip(), {}) if plausible else []
        for term in found:
            if (huge := np.isinf(term.values)).any():
                raise ValueError(f"{term.name} is too large on line {huge.idxmax()}. Rescale it.")
        self.made |= {term.name: term for term in found if term.name not in self.table.names}
        return [term.name for term in found]

    def sources(self, names: list[str]) -> set[str]:
        """The file's columns behind these columns or terms."""
        return {s for n in names for s in (self.made[n].sources if n in self.made else [n])}

    def _parsed(self, text: str, seen: dict[str, list[Term]]) -> list[Term]:
        if text not in seen:
            ways = (self._column, self._product, self._function, self._suffixed)
            seen[text] = next(filter(None, (way(text, seen) for way in ways)), [])
        return seen[text]

    def _column(self, text: str, _: dict) -> list[Term]:
        """A category gives an indicator for each level after its first."""
        if (name := self.table.named(text)) is None:
            return []
        column = self.table.categories(name) if name in self.coded else self.table.values(name)
        if column.dtype != "category":
            return [Term(column, frozenset([name]))]
        return [self._indicator(name, level) for level in column.cat.categories[1:]]

    def _indicator(self, name: str, level: str) -> Term:
        column = categories.respelt(self.table.categories(name), [level])
        values = (column == level).astype(float).mask(column.isna())
        return Term(values.rename(f"{name}[{level}]"), frozenset([name]))

    def _product(self, text: str, seen: dict) -> list[Term]:
        for sign in re.finditer(r"[:*]", text):
            left = self._parsed(text[: sign.start()].strip(), seen)
            if left and (right := self._parsed(text[sign.end() :].strip(), seen)):
                return [
                    Term(
                        (a.values * b.values).rename(a.name + sign[0] + b.name),
                        a.sources | b.sources,
                    )
                    for a, b in itertools.product(left, right)
                ]
        return []

    def _function(self, text: str, seen: dict) -> list[Term]:
        if not (call := as_call(text)) or not (inner := self._parsed(call.argument, seen)):
            return []
        function, term = call.function, inner[0]
        if (name := self.table.named(call.argument)) and not self.table.holds_numbers(name):
            raise ValueError(f"{text} needs numbers, but {name!r} holds text. List it as it is.")
        if name in self.coded:
            raise ValueError(f"{text} needs numbers, but {name!r} is in --categorical. Keep one.")
        if len(inner) > 1 or (call.bend and function != "spline"):
            return []
        if function == "spline":
            terms = self._spline(term)
            return terms[call.bend :][:1] if call.bend else terms
        outside = {"log": term.values <= 0, "sqrt": term.values < 0}.get(function)
        if outside is not None and outside.any():
            line, usable = outside.idxmax(), term.values.min() >= 0
            raise ValueError(
                f"{text} needs values {'above' if function == 'log' else 'of at least'} 0, but "
                f"line {line} has {term.values[line]:g}. Use {'sqrt' if usable else 'spline'}"
                f"({term.name}), or correct it."
            )
        return [term.but(f"{function}({term.name})", FUNCTIONS[function](term.values))]

    def _spline(self, term: Term) -> list[Term]:
        """A natural cubic one: the column itself, and its bends."""
        values = term.values.to_numpy()
        if term.name not in self.knots:
            if len(knots := knots_of(values[~np.isnan(values)], KNOTS)) < 3:
                raise ValueError(
                    f"{term.name!r} has too few values for a spline. List it as it is."
                )
            self.knots[term.name] = knots.tolist()
        bends = spline_terms(values, np.array(self.knots[term.name])).T
        return [term, *(term.but(f"spline{k}({term.name})", v) for k, v in enumerate(bends, 1))]

    def _suffixed(self, text: str, seen: dict) -> list[Term]:
        """As `candidate_pool` names them: x^2, x[-1] for a lag, and site[north]."""
        if text.endswith("^2"):
            return [t.but(f"{t.name}^2", t.values**2) for t in self._parsed(text[:-2], seen)]
        stem, _, inside = text.removesuffix("]").rpartition("[")
        if not stem or not text.endswith("]"):
            return []
        if re.fullmatch(r"-[0-9]{1,6}", inside):
            terms = self._parsed(stem, seen)
            return [t.but(f"{t.name}[{inside}]", t.values.shift(-int(inside))) for t in terms]
        if (name := self.table.named(stem)) is None:
            return []
        levels = self.table.categories(name).cat.categories
        if not self.rebuilding and folded(inside) not in map(folded, levels):
            return []  # it is misspelt; but new rows may well lack a level
        return [self._indicator(name, inside)]
