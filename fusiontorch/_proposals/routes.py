"""Which rows and which pairs the paths run on, so that any table fits in time and memory."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import torch

from fusiontorch._data import sampling
from fusiontorch._data.rows import Rows
from fusiontorch._data.spanning import Span
from fusiontorch._data.table import Table
from fusiontorch._proposals.paths import affordable_rows, takes_all_pairs
from fusiontorch._proposals.published.unrefined import published_path
from fusiontorch._proposals.selection import Selection
from fusiontorch._proposals.settings import Settings
from fusiontorch._support.memory import available_bytes
from fusiontorch._support.messages import message
from fusiontorch._tuning import EDGE_BYTES, FEW_ROWS, HANDFUL, MANY_ROWS, NEIGHBOURS, ROW_BYTES


def routed(rows: Rows, settings: Settings, shapes: bool = False) -> Settings:
    """The settings, with the route that suits these rows in place of "auto".

    Groups of any `shapes` show only on a path through many rows. A regression's show on a few.
    """
    (n, q), d, route = rows.y.shape, rows.z.shape[1], settings.route
    if settings.graph is not None:
        if route != "auto":
            raise ValueError(f'route="{route}" would ignore the graph. Leave one of them out.')
        return replace(settings, route="given graph")
    if route == "divided" and not settings.published:
        raise ValueError(
            'route="divided" is for the published estimator: pass criterion="mbic" and '
            'refine=False, or use route="stratified".'
        )
    if route != "auto":
        return settings
    free, all_pairs = available_bytes(torch.device("cpu")), takes_all_pairs(n, d * q, settings)
    if settings.refine and not all_pairs and not shapes:
        few = max(FEW_ROWS // 2, settings.max_rows // (2 * HANDFUL))
        # Short of the most, so that the sample still fits when it is asked again.
        few = min(max(few, affordable_rows(settings.device, d * q) * 9 // 10), settings.max_rows)
        if n > _sample_size(rows, few):
            return replace(settings, route="stratified", path_rows=few)
    needed = n * (ROW_BYTES if all_pairs else NEIGHBOURS * (EDGE_BYTES + 16 * d * q))
    if not settings.refine:  # up to √n groups, each with six numbers for every row
        needed += 6 * 8 * q * n * math.isqrt(n)
    if n > MANY_ROWS and needed > free / 2:
        return replace(settings, route="stratified", max_rows=min(settings.max_rows, MANY_ROWS))
    # The published estimator is a point on its path, so it keeps all pairs while it can.
    if n <= _sample_size(rows, settings.max_rows) or (all_pairs and settings.published):
        all_pairs = all_pairs and not (shapes and settings.refine)
        return replace(settings, route="all pairs" if all_pairs else "neighbours")
    return replace(settings, route="stratified")


@dataclass(frozen=True)
class Subset:
    """Some rows of a table, on which the paths and the search run."""

    whole: Table
    table: Table
    rows: np.ndarray  # where they are in `whole`
    owners: np.ndarray | None = None  # which of them stands for each row, if that is settled

    @classmethod
    def of(cls, whole: Table, settings: Settings, rng: np.random.RandomState) -> Self:
        """Those that the route calls for."""
        size = _sample_size(whole.rows, settings.path_rows or settings.max_rows)
        if settings.route == "divided":
            return cls(whole, *_conquered(whole, settings, size, rng))
        stratify = settings.route == "stratified" or (settings.route == "auto" and whole.n > size)
        return cls.sampled(whole, size if stratify else whole.n, rng)

    @classmethod
    def sampled(cls, whole: Table, size: int, rng: np.random.RandomState) -> Self:
        """A stratified sample of about `size` rows, or all of them if there are no more."""
        if whole.n <= size:
            return cls(whole, whole, np.arange(whole.n))
        count = math.ceil(whole.n / size)
        first, second, *_ = sampling.blocks(_points(whole), np.zeros(whole.n), count, rng)
        rows = np.r_[first, rng.permutation(second)[: size - len(first)]]
        rows = Span(whole.rows.covariates).completed(rows)
        return cls(whole, whole.part(whole.rows.take(rows)), rows)

    def for_all(self, chosen: Selection) -> Selection:
        """With its path extended to all the rows. Each copies the nearest in its own group."""
        if self.table is self.whole:
            return chosen
        owners = self._owners(chosen.model.beta, chosen.labels)
        return replace(chosen, path=chosen.path._for_rows(owners, approximate=True))

    def _owners(self, beta: np.ndarray, labels: np.ndarray | None) -> np.ndarray:
        if self.owners is not None:
            return self.owners
        rows = self.whole.rows
        points = np.column_stack([rows.y - rows.x @ beta, rows.z[:, 1:]])
        if labels is None or len(np.unique(labels[self.rows])) <= labels.max():
            return sampling.nearest(points, self.rows)
        owners = np.empty(len(points), np.int64)
        for members in sampling.members_of(labels):
            own = np.flatnonzero(labels[self.rows] == labels[members[0]])
            owners[members] = own[
                sampling.nearest(points[members], members.searchsorted(self.rows[own]))
            ]
        return owners


def on_stand_ins(
    table: Table,
    settings: Settings,
    rng: np.random.RandomState,
    select: Callable[[Table, Settings], Selection],
) -> Selection:
    """An unrefined answer. Each row takes the group of the row that stands for it."""
    few = Subset.of(table, settings, rng)
    if few.table is table:
        return select(table, settings)
    chosen = select(few.table, replace(settings, route="auto", max_rows=few.table.n))
    owners = few._owners(chosen.model.beta, None)
    path = chosen.path._for_rows(owners, approximate=True)
    text = "Note: {count} rows stood for the others, so the answer is approximate."
    note = message("stand-ins", text, count=few.table.n)
    return replace(chosen, labels=chosen.labels[owners], path=path, notes=(*chosen.notes, note))


def _sample_size(rows: Rows, wanted: int) -> int:
    return max(wanted, HANDFUL * (rows.x.shape[1] + rows.z.shape[1]))


def _points(table: Table) -> np.ndarray:
    """Where the rows lie. Outliers must not take a stratum each."""
    return np.column_stack([table.response, table.rows.variables.T]).clip(-6, 6)


def _conquered(
    whole: Table, settings: Settings, size: int, rng: np.random.RandomState
) -> tuple[Table, np.ndarray, np.ndarray]:
    """Fuse within blocks at a small λ, and keep a few weighted rows of each group, until about
    `size` are left. Returns their table, where they are, and which stands for each row.
    """
    table, kept, owners = whole, np.arange(whole.n), np.arange(whole.n)
    block_rows = _sample_size(whole.rows, min(FEW_ROWS // 2, size))
    blank = replace(whole, rows=whole.rows.take(kept[:0]), position=kept[:0])
    while table.n > max(size, block_rows):
        rows, span, count = table.rows, Span(table.rows.covariates), -(-table.n // block_rows)
        blocks = sampling.blocks(_points(table), np.zeros(table.n), count, rng)
        parts = (rows.take(np.r_[block, span.missing_from(block)]) for block in blocks)
        partition = partial(_small_groups, blank, replace(settings, route="auto"))
        states = sampling.states_within(blocks, parts, partition, settings.n_jobs)
        points = np.column_stack([rows.y, rows.z[:, 1:]])
        sources = sampling.representatives(points, states, size // 2, rng)
        needed = span.missing_from(np.unique(sources))
        sources[needed] = needed
        left, sources = np.unique(sources, return_inverse=True)
        if len(left) > table.n / 2:  # the penalty does not reach far enough to fuse them
            break
        table = whole.part(rows.take(left).but(weight=np.bincount(sources, rows.weight)))
        kept, owners = kept[left], sources[owners]
    return table, kept, owners


def _small_groups(blank: Table, settings: Settings, rows: Rows) -> np.ndarray:
    """The first partition on a block's path with at most √n groups."""
    rough = replace(settings, refine=True, merge=0.0)  # its last digits do not matter
    path = published_path(blank.part(rows), rough, warm=True)
    few = (path.n_groups <= max(math.isqrt(len(rows.y)), int(path.n_groups.min()))).tolist()
    return path[few.index(True)].labels.numpy()
