"""From a table's columns to a model's variables."""

import re
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field

import numpy as np
import pandas as pd

from fusiontorch._cli import screening
from fusiontorch._cli.options import Names, Shared
from fusiontorch._support.transforms import as_call, is_bend
from fusiontorch._support.words import count, listed
from fusiontorch._tables import FileTable, categories, limits

_FORMULAS = (
    "If a column holds formulas, open the workbook and save it, so that they are worked out."
)
_CODES = (-99, -999, -9999, 999, 9999, 99999)


@dataclass(frozen=True)
class Roles:
    """The columns as the user listed them. Without a response, `covariates` are the points."""

    response: Names = None
    covariates: Names = None
    varying: Names = None
    structure: Names = None
    candidates: Names = None
    weights: str | None = None
    exposure: str | None = None
    trials: str | None = None
    offset: str | None = None
    censored: str | None = None
    units: str | None = None
    coordinates: Names = None
    mixed: bool = False  # whether the points may have gaps and categories
    takes_units: bool = False  # whether the command and its other options allow --units

    @property
    def mentioned(self) -> tuple[str, ...]:
        """Every name, which helps to find the header."""
        roles = (role for role in astuple(self) if not isinstance(role, bool))
        lists = [[role] if isinstance(role, str) else role or [] for role in roles]
        names = [name for items in lists for item in items for name in item.split(",")]
        return (*names, *(part for name in names for part in re.split("[():]", name) if part))


@dataclass(frozen=True)
class ModelData:
    """The complete rows, indexed by the file's lines."""

    X: pd.DataFrame
    y: pd.DataFrame
    varying: list[str] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)  # the file's other columns
    likely_units: list[str] = field(default_factory=list)  # those that look like labels of units
    structure: pd.DataFrame | None = None
    candidates: pd.DataFrame | None = None
    coordinates: pd.DataFrame | None = None
    weights: pd.Series | None = None
    extras: dict[str, pd.Series] = field(default_factory=dict)  # such as `exposure`, by argument


class Picker:
    """Finds the columns for each role, and reads them as that role needs."""

    def __init__(self, table: FileTable, roles: Roles, shared: Shared) -> None:
        self.table, self.roles = table, roles
        self.ignored = table.find("--ignore", shared.ignore or [])
        self.coded = table.terms.coded = table.find("--categorical", shared.categorical or [])
        self.response: list[str] = []
        self.response += self.find("--response", roles.response)
        calls = filter(None, map(as_call, self._listed))
        if self.response and any(call.function == "spline" for call in calls):
            raise ValueError("A spline is no response. Use log, sqrt or square there.")
        if roles.response and not self.response:
            raise ValueError("--response is empty. Name the column to explain.")

    @property
    def _listed(self) -> list[str]:
        """The responses as they were typed, but for those that name a column."""
        names = (name for item in self.roles.response or [] for name in item.split(","))
        return [name for name in names if self.table.named(name) is None]

    def find(self, flag: str, wanted: Names, word: str | None = None) -> list[str]:
        """The columns listed; none if the list is just `word`."""
        if wanted == [word] and self.table.named(str(word)) is None:
            return []
        names = self.table.find(flag, wanted or [], terms=flag not in ("--units", "--censored"))
        taken = {"--ignore": self.ignored, "--response": self.response}
        if flag == "--covariates" and (own := self.table.terms.sources(self.response)):
            taken["--response"] = [n for n in names if own & self.table.terms.sources([n])]
        for other, theirs in taken.items():
            if both := [name for name in names if name in theirs]:
                raise ValueError(f"{both[0]!r} is in both {flag} and {other}. Keep one.")
        return names

    def variables(self) -> ModelData:
        """Where no covariates are listed, they are all the columns that can serve."""
        roles, table = self.roles, self.table
        nothing = roles.varying == ["none"] and table.named("none") is None
        varying = [] if nothing else self.find("--varying", roles.varying, "all")
        flag = "--covariates" if self.response else "--columns"
        named = list(dict.fromkeys(self.find(flag, roles.covariates, "none") + varying))
        structure = self.find("--structure", roles.structure)
        candidates = self.find("--candidates", roles.candidates)
        places = self.find("--coordinates", roles.coordinates)
        units = self.find("--units", [roles.units] if roles.units else [])
        if len(units) > 1 or set(units) & set(named):
            raise ValueError("--units takes one column, which cannot be a covariate too.")
        single = {
            role: name
            for role in ("weights", "exposure", "trials", "offset", "censored")
            for name in self.find(f"--{role}", list(filter(None, [getattr(roles, role)])))[:1]
        }
        y = pd.DataFrame(dict(map(self.as_response, self.response)), table.text.index)
        given = {name: self.read(name) for name in [*named, *structure, *candidates]}
        given |= {name: as_numbers(table, name) for name in single.values()}
        given |= {name: as_coordinate(table, name) for name in places if name not in given}
        frame = pd.concat(
            [y, *given.values(), *(as_unit_labels(table, name) for name in units)], axis=1
        )
        optional = []
        taken = table.terms.sources([*given, *self.response, *self.ignored, *units])
        others = [name for name in table.names if name not in taken]
        lacks_units = self.response and roles.takes_units and not (units or places)
        screened = lacks_units or roles.covariates is None  # or nothing would use the labels
        labels = screening.unit_labels(table, others, self.coded) if screened else []
        likely_units = labels if lacks_units else []
        for name in likely_units:
            screening.note_units(table, name, left_out=roles.covariates is None)
        if roles.covariates is None:
            others = screening.without_units(table, others, labels, likely_units, flag)
            optional = screening.usable(
                table, others, self.coded, frame.notna().all(axis=1), flag, roles.mixed
            )
        frame = pd.concat([frame, *optional], axis=1)
        frame = complete_rows(table, frame, [*named, *(c.name for c in optional)] * roles.mixed)
        _require_room(frame[list(given)])
        # The product with a level goes with that level's last complete row.
        gone = {n for n in named if n not in table.names and n[-1] == "]" and not frame[n].any()}
        named, varying = ([n for n in names if n not in gone] for names in (named, varying))
        if constant := [name for name in y if frame[name].nunique() == 1]:
            raise ValueError(f"The response {constant[0]!r} is the same in every row. {_FORMULAS}")
        if optional:
            named = screening.informative(table, frame, named, [c.name for c in optional], flag)
        _note_codes(table, frame[[*y, *named]])
        if (roles.varying or places) and not (varying or nothing):
            varying = named
        used = table.terms.sources([*given, *self.response, *named, *units])
        return ModelData(
            X=frame[named],
            y=frame[list(y)],
            varying=varying,
            unused=[name for name in table.names if name not in used],
            likely_units=[name for name in likely_units if name not in used],
            structure=frame[structure] if structure else None,
            candidates=frame[candidates] if candidates else None,
            coordinates=frame[places] if places else None,
            weights=frame[single.pop("weights")] if "weights" in single else None,
            extras={role: frame[name] for role, name in single.items()}
            | ({"units": frame[units[0]]} if units else {}),
        )

    def read(self, name: str) -> pd.Series:
        """The search for outliers cannot use categories."""
        if not self.response and not self.roles.mixed:
            return as_numbers(self.table, name)
        return self.table.categories(name) if name in self.coded else self.table.values(name)

    def as_response(self, name: str) -> tuple[str, pd.Series]:
        """Two categories become 0 and 1. Unless they are a no and a yes, the name says which."""
        column = self.read(name)
        if column.dtype != "category":
            return name, column
        if (answers := categories.yes_or_no(column)) is not None:
            return name, answers
        if len(levels := column.cat.categories) != 2:
            raise ValueError(
                f"The response {name!r} has {len(levels):,} categories ({_some(levels)}). It must "
                "hold numbers, or two categories such as yes and no."
            )
        self.table.note(f"In {name!r}, {levels[1]!r} counts as 1 and {levels[0]!r} as 0.")
        return f"{name}[{levels[1]}]", (column == levels[1]).astype(float).mask(column.isna())


def as_numbers(table: FileTable, name: str) -> pd.Series:
    """A column that must be numeric. A yes and a no are 1 and 0."""
    column = table.values(name)
    if column.dtype != "category":
        return column
    if (answers := categories.yes_or_no(column)) is None:
        raise ValueError(
            f"Column {name!r} holds text ({_some(column.cat.categories)}), where numbers are "
            "needed. Correct it, or choose other columns."
        )
    return answers


def as_unit_labels(table: FileTable, name: str) -> pd.Series:
    """The labels as text. Numbers keep their digits, which may be too many for a float."""
    labels = table.categories(name)
    if table.holds_numbers(name):
        return table.text[name].str.replace(r"\.0+$", "", regex=True).mask(labels.isna())
    return labels.astype(object)


def as_coordinate(table: FileTable, name: str) -> pd.Series:
    """Numbers, or dates such as 2024-01-31."""
    if table.holds_numbers(name):
        return table.numbers(name)
    cells = table.text[name].mask(table.categories(name).isna())
    dates = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True).dt.tz_localize(None)
    if (wrong := dates.isna() & cells.notna()).any():
        raise ValueError(
            f"--coordinates needs numbers, or dates such as 2024-01-31, but line {wrong.idxmax()} "
            f"has {cells[wrong].iloc[0][:40]!r} in {name!r}. Correct it."
        )
    return dates


def complete_rows(
    table: FileTable, frame: pd.DataFrame, with_gaps: Sequence[str] = (), fate: str = "Dropped"
) -> pd.DataFrame:
    """The rows with no missing value. A note counts the others.

    Of the columns `with_gaps`, a row needs only one.
    """
    missing = frame.isna()
    if with_gaps:
        gaps = missing[list(with_gaps)]
        missing.loc[~gaps.all(axis=1), list(with_gaps)] = False
        if kept := int((gaps.any(axis=1) & ~missing.any(axis=1)).sum()):
            table.note(f"Kept {count(kept, 'row')} with missing values, using their other cells.")
    counts = missing.sum().sort_values(ascending=False, kind="stable")
    causes = listed([f"{name} ({n:,})" for name, n in counts.items() if n and not is_bend(name)])
    if (dropped := missing.any(axis=1)).all():
        raise ValueError(
            f"Every row lacks a value, in {causes}. Leave out the emptiest columns. {_FORMULAS}"
        )
    if dropped.any():
        table.note(f"{fate} {count(dropped.sum(), 'row')} for missing values in {causes}.")
    return frame[~dropped].apply(
        lambda column: (
            column.cat.remove_unused_categories() if column.dtype == "category" else column
        )
    )


def _note_codes(table: FileTable, frame: pd.DataFrame) -> None:
    """A value such as −999, far from all others, is likely to stand for none."""
    for name, column in frame.select_dtypes("number").items():
        values = column.dropna().to_numpy()
        for code in set(_CODES) & {column.min(), column.max()}:
            rest = values[values != code]
            if len(rest) and np.abs(rest - code).min() > 2 * np.ptp(rest):
                table.note(f"If {code:g} in {name!r} means no value, add --missing={code:g}.")


def _require_room(frame: pd.DataFrame) -> None:
    """Each category becomes a column of its own."""
    for name, column in frame.select_dtypes("category").items():
        levels = len(column.cat.categories)
        if levels > limits.MAX_COLUMNS or levels * len(frame) > limits.MAX_CELLS:
            raise ValueError(f"Column {name!r} has {levels:,} categories, too many. Leave it out.")
        if levels == 1:
            raise ValueError(f"Column {name!r} is the same in every usable row. Leave it out.")


def _some(levels: pd.Index) -> str:
    return ", ".join(repr(level[:40]) for level in levels[:4]) + ", …" * (len(levels) > 4)
