"""Where a `GraphRegressor`'s rows lie: its arguments `coordinates`, `graph` and `units`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from fusiontorch import graphs
from fusiontorch._data.rows import Rows
from fusiontorch._estimators.glm_regressor import as_table
from fusiontorch._estimators.units import names_of, positions
from fusiontorch._regions.sites import Sites
from fusiontorch._state.stored import by_fields
from fusiontorch._support import checks
from fusiontorch._support.messages import message

if TYPE_CHECKING:
    import pandas as pd

_DAY = np.timedelta64(1, "D")


@dataclass(frozen=True)
class Places:
    """The sites of a fit. Without coordinates or a graph, they are the rows or units in order."""

    points: np.ndarray | None  # (m, k): each site's coordinates
    axes: list[str]  # their names
    dated: bool  # whether the one coordinate is days since 1970
    units: "pd.Index | None"
    unit_sites: np.ndarray | None
    in_order: bool

    @classmethod
    def of(
        cls, rows: Rows, coordinates: Any, graph: Any, units: Any
    ) -> tuple[Self, np.ndarray, Sites]:
        """Also each row's site, and the graph between the sites."""
        points, axes, dated, own = None, list[str](), False, np.arange(rows.n_units)
        if coordinates is not None:
            points, axes, dated = _as_points(coordinates, rows.n)
            if not np.ptp(points, axis=0).any():
                raise ValueError(
                    message("coordinates", "<coordinates> are the same for every row.")
                )
            points = _of_units(points, rows)
        if graph is not None:
            sites = Sites.of_graph(_as_graph(graph, rows))
        elif points is not None:
            points, own = np.unique(points, axis=0, return_inverse=True)
            sites, own = Sites.of_points(points), own.ravel()
        else:
            sites = Sites.of_points(1.0 * own[:, None])
        names = None if units is None else names_of(units, rows.n)
        in_order = graph is None and points is None
        places = cls(points, axes, dated, names, None if units is None else own, in_order)
        return places, rows.for_rows(own), sites

    @property
    def line(self) -> np.ndarray | None:
        """Each site's one coordinate, if it has just one."""
        if self.points is None or self.points.shape[1] > 1:
            return None
        days = (self.points[:, 0] * 86_400).round().astype("datetime64[s]") if self.dated else None
        return self.points[:, 0] if days is None else days

    def find(self, rows: Rows, coordinates: Any, units: Any) -> np.ndarray:
        """The site of each new row: its unit's, or the nearest; or the last, along the rows."""
        found = np.full(rows.n, -1)
        if units is not None and self.unit_sites is not None:
            known = rows.for_rows(positions(self.units, names_of(units, rows.n)))
            found = np.where(known < 0, -1, self.unit_sites[known])
        if coordinates is not None:
            if self.points is None:
                raise ValueError("The model was fitted without coordinates; leave them out.")
            points = _as_points(coordinates, rows.n, self.axes)[0]
            return np.where(found < 0, KDTree(self.points).query(points)[1], found)
        if (found < 0).any() and not self.in_order:
            cure = (
                "Pass <coordinates>."
                if self.points is not None
                else (
                    "A graph places only the <units> that it was fitted with. For the fitted rows, "
                    "see row_coef_."
                )
            )
            text = f"<Row> {{row}} has no known place. {cure}"
            raise ValueError(message("no place", text, row=int(found.argmin())))
        return found


PLACES = by_fields(Places, "points", "axes", "dated", "units", "unit_sites", "in_order")


def require_fittable(rows: Rows, site: np.ndarray, sites: Sites) -> None:
    """Each piece of a disconnected graph has coefficients of its own."""
    pieces, needed = sites.pieces[site], rows.z.shape[1] + 1
    if (small := np.bincount(pieces)[pieces] < needed).any():
        text = (
            "The graph is disconnected, and the piece with <row> {row} has fewer than the {needed} "
            "rows that its own coefficients need. Join it to the rest by an edge, or drop it."
        )
        raise ValueError(message("disconnected", text, row=int(small.argmax()), needed=needed))


def _as_points(
    coordinates: Any, n: int, axes: list[str] | None = None
) -> tuple[np.ndarray, list[str], bool]:
    """(n, k), their names, and whether they were times. New ones must have the fitted `axes`."""
    table = as_table(coordinates)
    named = checks.column_names(table) if getattr(coordinates, "name", True) is not None else None
    times = table.iloc[:, 0] if hasattr(table, "iloc") and table.shape[1] == 1 else table
    if dated := getattr(getattr(times, "dtype", None), "kind", "") == "M":
        table = (np.asarray(times, "datetime64[us]") - np.datetime64(0, "us")).reshape(-1, 1) / _DAY
    points = checks.as_matrix("coordinates", table).double().numpy(force=True)
    if len(points) != n:
        raise ValueError(f"coordinates has {len(points)} rows, but needs {n}.")
    plain = [f"coordinate {c}" for c in range(points.shape[1])]
    if axes and (len(plain) != len(axes) or (named not in (None, axes) and axes != plain)):
        raise ValueError(f"coordinates must have the columns {axes}, as when it was fitted.")
    return points, named or plain, dated


def _of_units(points: np.ndarray, rows: Rows) -> np.ndarray:
    own = np.empty((rows.n_units, points.shape[1]))
    own[np.arange(rows.n) if rows.unit is None else rows.unit] = points
    if (moved := (points != rows.for_rows(own.T).T).any(1)).any():
        text = (
            "The unit of <row> {row} has several <coordinates>, but a unit is one site. Give it "
            "one place, or leave out <units>."
        )
        raise ValueError(message("coordinates", text, row=int(moved.argmax())))
    return own


def _as_graph(graph: Any, rows: Rows) -> graphs.Graph:
    """From a `Graph`, or from an adjacency matrix whose links may run one way."""
    if not isinstance(graph, graphs.Graph):
        if not sparse.issparse(graph) and not getattr(graph, "is_sparse", False):
            graph = checks.as_matrix("graph", graph).numpy(force=True)
        if graph.shape[0] != graph.shape[1]:
            raise ValueError(
                f"graph must be a square matrix or a graphs.Graph, got shape {tuple(graph.shape)}. "
                "For a list of edges, use graphs.from_edges."
            )
        graph = graphs.from_matrix(1.0 * graph + 1.0 * graph.T)
    if graph.n != rows.n_units:
        what = "rows. If its nodes have several rows, pass units" if rows.unit is None else "units"
        raise ValueError(f"graph has {graph.n} nodes, but there are {rows.n_units} {what}.")
    return graph
