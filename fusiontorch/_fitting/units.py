"""The groups of a regression whose rows belong to units."""

from dataclasses import replace

import numpy as np

from fusiontorch._data.rows import Rows
from fusiontorch._data.table import Table
from fusiontorch._fitting import refined, searching
from fusiontorch._fitting.fit import Fit
from fusiontorch._mixture import notes, unit_moves
from fusiontorch._mixture.expectation import Expectation
from fusiontorch._mixture.grouping import Grouping
from fusiontorch._mixture.search import Search
from fusiontorch._mixture.steps import around
from fusiontorch._proposals.partitions import partitions_on
from fusiontorch._proposals.selection import Selection
from fusiontorch._proposals.settings import Settings
from fusiontorch._proposals.unit_paths import unit_path
from fusiontorch._solve.path import Path
from fusiontorch._tuning import FEW_ROWS, PLENTY_ROWS


def select(table: Table, settings: Settings, rng: np.random.RandomState) -> Selection:
    """Find the groups on a sample of the units, and estimate them on all."""
    few, kept = table.some_units(first_size(table.rows, settings))
    search = Search(few, searching.scope_for(few, settings), rng)
    path = unit_path(search.pooled, settings) if search.most > 1 else Path(())
    search.add_partitions(map(few.rows.for_rows, partitions_on(path)))
    if search.most > 1:
        search.add_partitions(
            unit_moves.slices(search.pooled, k) for k in {3, settings.n_groups or 3}
        )
    search.explore()
    more, _ = table.some_units(min(settings.max_rows, PLENTY_ROWS * table.rows.n_units // table.n))
    if more.n > few.n:
        search = searching.second_look(search, refined.leader(search, settings), more)
    chosen = refined.concluded(table, settings, search, path)
    if settings.n_groups and len(np.unique(chosen.labels)) != settings.n_groups:
        chosen = _forced(
            table, settings.n_groups, Expectation(search.pooled.mixture, table.rows), path
        )
    return replace(chosen, path=path._for_rows(_owners(table, kept, chosen), few is not table))


def with_real_units(rows: Rows, settings: Settings) -> tuple[Rows, Settings]:
    """Units of one row each are just rows."""
    if rows.unit is None or rows.n_units < rows.n:
        return rows, settings
    return rows.but(unit=None), replace(settings, unit_intercepts=(None,), smooth=False)


def first_size(rows: Rows, settings: Settings) -> int:
    """How many units the path and the first search see."""
    count = rows.n_units
    return (
        count
        if count <= min(FEW_ROWS, settings.max_rows)
        else min(FEW_ROWS // 2, settings.max_rows)
    )


def with_degrees(fit: Fit, table: Table) -> Fit:
    """A test has the degrees of freedom of the units that inform it, not of their rows."""
    rows, (count, d, q) = table.rows, fit.theta.shape
    labels = np.empty(rows.n_units, int)
    labels[rows.unit[table.position]] = fit.labels  # type: ignore[index]
    sizes = np.r_[np.bincount(labels, minlength=count).repeat(d), [rows.n_units] * len(fit.columns)]
    return replace(fit, degrees=np.tile(np.maximum(sizes - 1, 1), q))


def _forced(table: Table, count: int, pooled: Expectation, path: Path) -> Selection:
    """The requested number of groups, when the likelihood leaves some empty."""
    members = unit_moves.slices(pooled, count)
    model = Grouping(around(table, members, pooled.form, pooled))
    remarks = notes.on_forcing(count, "slices of the units' own estimates")
    return Selection(model, members.argmax(0), path, np.full(len(path), np.inf), notes=remarks)


def _owners(table: Table, kept: np.ndarray, chosen: Selection) -> np.ndarray:
    """For each row, the unit on the path that it copies: its own, or one of its group."""
    labels = np.empty(table.rows.n_units, int)
    labels[table.rows.unit] = chosen.labels
    owners = (labels[kept] == np.arange(labels.max() + 1)[:, None]).argmax(1)[labels]
    owners[kept] = np.arange(len(kept))
    return table.rows.for_rows(owners)
