"""From a GLM's rows to its groups: weights, paths, refinement and the refit."""

from dataclasses import replace
from functools import partial

import numpy as np

from fusiontorch import graphs, losses, penalties
from fusiontorch._path import Path
from fusiontorch._selection import notes, stratified
from fusiontorch._selection.contracts import MAX_ROWS, Selection, Settings
from fusiontorch._selection.fit import Fit
from fusiontorch._selection.hsa.mixture import Mixture, refine
from fusiontorch._selection.hsa.options import Options
from fusiontorch._selection.hsa.paths import partition_into, weighted_path
from fusiontorch._selection.hsa.refit import refitted
from fusiontorch._selection.hsa.search import MAX_GROUPS, Search, bic
from fusiontorch._selection.partitions import partitions_on, scores_along
from fusiontorch._selection.routes import Subset
from fusiontorch._selection.table import Rows, Table, Units
from fusiontorch._selection.vector import route as vector_route

_BLOCK_STATES = 4  # groups in each block, if their number is not given


def find_groups(rows: Rows, options: Options, rng: np.random.RandomState) -> tuple[Fit, list[str]]:
    """The fit, and warnings about it."""
    used, p = rows.weight > 0, rows.x.shape[1]
    table = table_for(rows.only(used), options.family_name)
    if isinstance(graph := options.weights, graphs.Graph):
        edges, kept = graph.edges.numpy(force=True), np.cumsum(used) - 1
        inside = used[edges].all(1)
        weights = graph.weights.numpy(force=True)[inside]
        graph = graphs.from_edges(table.n, table.position[kept[edges[inside]]], weights)
        options = replace(options, weights=graph, max_rows=table.n)
    route = "stratified" if table.n > options.max_rows else "all pairs"
    path = _path(table.rows, options, rng)
    if options.refine or options.n_groups is None:
        chosen = _refined(table, options, path, rng)
    count = options.n_groups or len(chosen.model.theta)
    if not options.refine:
        chosen = _as_it_stands(table.rows, options, path, count)
    elif _reveals_response(table.rows):
        remark = "Note: the structure contains y, so the groups are the path's, unrefined."
        chosen = replace(_as_it_stands(table.rows, options, path, count), notes=(remark,))
    elif len(np.unique(chosen.labels)) != count:
        remarks = notes.on_forcing(count, "cuts of the path")
        chosen = replace(_as_it_stands(table.rows, options, path, count), notes=remarks)
    fit = Fit.of(table, chosen, np.arange(p), p, route).extended(rows, used)
    return refitted(fit, rows, options.family_name)


def table_for(rows: Rows, family_name: str) -> Table:
    """Only a Gaussian response can be shifted and scaled."""
    return Table.of(rows, Units.of if family_name == "gaussian" else Units.of_columns)


def _reveals_response(rows: Rows) -> bool:
    """Shares that depend on y itself make the mixture no likelihood of y."""
    if not rows.structure.shape[1]:
        return False
    design, y = np.column_stack([rows.z, rows.x, rows.structure]), rows.y
    left = y - design @ np.linalg.lstsq(design, y)[0]
    return bool(len(y) > design.shape[1] and left.std() < 1e-6 * y.std())


def _path(rows: Rows, options: Options, rng: np.random.RandomState) -> Path:
    """On all the rows or, if they are too many, on some that stand for the rest."""
    n = len(rows.y)
    if n <= options.max_rows:
        return weighted_path(rows, options)
    response = rows.y if options.family_name == "gaussian" else np.log1p(rows.y / rows.y.mean())
    response = (response - response.mean()) / (response.std() or 1.0)
    points = np.column_stack([rows.covariates, rows.structure, response])
    classes = rows.y[:, 0] > 0.5 if options.family_name == "logistic" else np.zeros(n)
    blocks = stratified.blocks(points, classes, -(-2 * n // options.max_rows), rng)
    if options.refine:  # one block is a fair sample, and refinement sees all the rows
        owners = blocks[0][stratified.nearest(points, blocks[0])]
    else:
        count = min(options.n_groups or _BLOCK_STATES, len(blocks[-1]))
        partition = partial(_block_states, options, count)
        states = stratified.states_within(blocks, map(rows.only, blocks), partition, options.n_jobs)
        owners = stratified.representatives(points, states, options.max_rows, rng)
    sample, owners = np.unique(owners, return_inverse=True)
    return weighted_path(rows.only(sample), options)._for_rows(owners, approximate=True)


def _block_states(options: Options, count: int, rows: Rows) -> np.ndarray:
    return partition_into(weighted_path(rows, options), count)


def _refined(table: Table, options: Options, path: Path, rng: np.random.RandomState) -> Selection:
    rows, gaussian = table.rows, options.family_name == "gaussian"
    if gaussian and not rows.structure.shape[1]:
        return _by_valleys(table, options, path, rng)
    few = Subset.sampled(table, max(MAX_ROWS, options.max_rows), rng)
    search = Search(few.table.rows, options.family_name, options.thresholds)
    seen = path._for_rows(few.rows)
    found = partitions_on(seen, options.n_groups or MAX_GROUPS)
    best = search.run({count: members for count, (members, _) in found.items()}, options.n_groups)
    if gaussian and not best.degree and not options.thresholds:
        chosen = _by_valleys(table, options, path, rng)
        return replace(
            chosen, notes=("Note: the structure says nothing about the groups.", *chosen.notes)
        )
    tol = 1e-4 if few.table is table else 1e-7 * table.n
    precise = best if options.thresholds else refine(rows, best, max_iter=500, tol=tol)
    if len(np.unique(precise.memberships(rows).argmax(1))) == best.n_groups:
        best = precise
    best = best.ordered()
    scores = scores_along(seen, {k: bic(search.rows, found) for k, found in search.best.items()})
    return Selection(best, best.memberships(rows).argmax(1), path, scores)


def _by_valleys(
    table: Table, options: Options, path: Path, rng: np.random.RandomState
) -> Selection:
    """Without a structure that tells, only valleys tell groups from noise that is not normal."""
    settings = Settings(losses.Huber(), penalties.MCP(1.0), options.n_groups, True, options.device)
    return vector_route.select(table, settings, rng, path)


def _as_it_stands(rows: Rows, options: Options, path: Path, count: int) -> Selection:
    """The path's partition, with a mixture around it for new rows."""
    members = np.eye(count)[partition_into(path, count)].T
    model = Mixture.around(rows, options.family_name, members, min(1, rows.structure.shape[1]))
    for _ in range(10):
        model = model.improved(rows, members)
    labels = members[np.argsort(model.theta[:, 0, 0])].argmax(0)
    return Selection(model.ordered(), labels, path, scores_along(path, {}))
