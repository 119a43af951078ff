"""Coefficients that change between the regions of a map, or at points in time."""

from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from fusiontorch._estimators import arguments, reading
from fusiontorch._estimators.columns import Columns
from fusiontorch._estimators.glm_regressor import as_family, require_glm, require_sizes_for
from fusiontorch._estimators.layout import LAYOUT
from fusiontorch._estimators.places import PLACES, Places, require_fittable
from fusiontorch._mixture.families import FAMILIES
from fusiontorch._regions.fit import RegionFit
from fusiontorch._state.stored import Part, Stored, by_fields
from fusiontorch._support import checks
from fusiontorch._support.callers import warn
from fusiontorch._support.operator import Interval
from fusiontorch._support.threads import limited_threads

if TYPE_CHECKING:
    from fusiontorch._estimators.summary import Summary

_FIT = by_fields(RegionFit, "labels", "site", "values", "errors", "degrees", "noise", "lam")


class GraphRegressor(RegressorMixin, Stored):
    """g(E y_i) = z_iᵀΘ(site of i) + x_iᵀB, where each entry of Θ is constant over its own regions.

    A region is a connected set of sites. The fused lasso proposes regions at several λ. They are
    then refitted without its shrinkage, merged, split and given sharp borders, for as long as a
    criterion gains. There is nothing to tune, and no limit on the number of regions.

    Args:
        family: as in `HSA`.
        varying: the columns whose slopes have regions: names, positions or "all". The intercept
            always has.
        grouping: with "component" each coefficient has its own regions; with "group" they share.
        categorical: as in `SubgroupRegressor`.

    Attributes:
        row_coef_: each row's Θ, (n, d), the intercept first.
        coef_labels_: each row's region for each of those, (n, d), numbered from 0.
        n_regions_: the number of regions of each, (d,).
        change_points_: with one coordinate, where each later region begins, for each term.
        coef_: B, (p,).
        varying_names_: the d terms of Θ.
        common_names_: the p terms of B.
        lam_: the λ whose regions led to the answer, in standard units; ∞ if no λ did.

    Examples:
        >>> import numpy as np
        >>> year, x = np.arange(1900, 2000), np.random.default_rng(0).normal(size=(100, 2))
        >>> y = np.where(year < 1960, 1, -2) * x[:, 0] + x[:, 1] / 10
        >>> model = GraphRegressor().fit(x[:, :1], y, year)
        >>> model.n_regions_.tolist(), model.change_points_["x0"].tolist()
        ([1, 2], [1960.0])
    """

    _parts: ClassVar[dict[str, Part]] = {"_fit": _FIT, "_layout": LAYOUT, "_places": PLACES}

    def __init__(
        self,
        family: str = "gaussian",
        varying: Any = "all",
        grouping: str = "component",
        *,
        categorical: Any = None,
    ) -> None:
        self.family = family
        self.varying = varying
        self.grouping = grouping
        self.categorical = categorical

    def fit(
        self,
        X: Any,
        y: Any,
        coordinates: Any = None,
        *,
        graph: Any = None,
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
        units: Any = None,
    ) -> Self:
        """Find the regions. With neither coordinates nor a graph, the rows form a chain in order.

        Args:
            X: (n, columns), or None.
            y: (n,).
            coordinates: (n,) or (n, k). Rows with the same ones share a site. One column, which
                may hold times, makes a chain.
            graph: which sites are neighbours: a `graphs.Graph`, or a dense or sparse adjacency
                matrix. Its nodes are the rows, or the units in sorted order. Coordinates then
                serve only for predictions and plots.
            offset: as in `HSA`.
            exposure: likewise.
            trials: likewise.
            units: a label for each row. A unit's rows share a site.
        """
        family = as_family(self.family)
        given = {"offset": offset, "exposure": exposure, "trials": trials, "units": units}
        together = arguments.as_choice("grouping", self.grouping, "component", "group") == "group"
        require_sizes_for(family, given)
        table = reading.table_of(X, y)
        columns = Columns.of(table, self.categorical)
        rows, layout = reading.laid_out(X, y, None, columns, self.varying, given)
        reading.vet(X, rows, layout, family.discrete)
        require_glm(rows, family)
        checks.require_same_index({"X": X, "y": y, "coordinates": coordinates})
        places, site, sites = Places.of(rows, coordinates, graph, units)
        require_fittable(rows, site, sites)
        with limited_threads():
            fit, notes = RegionFit.of(rows, site, sites, family, together)
        for note in notes:
            warn(note)
        validate_data(self, table, skip_check_array=True)
        self._fit, self._layout, self._places, self._family = fit, layout, places, family.name
        self._notes, self._pieces = list(map(str, notes)), int(sites.pieces.max()) + 1
        self.row_coef_, self.coef_labels_ = fit.theta[site], fit.labels.T[site]
        self.n_regions_, self.coef_, self.lam_ = fit.counts, fit.beta, fit.lam
        self.varying_names_, self.common_names_ = layout.varying_names, layout.common_names
        return self

    @property
    def change_points_(self) -> dict[str, np.ndarray]:
        """For each term, the first coordinate of each region but the first.

        Without coordinates, it is the position of the row or the unit.
        """
        places, labels = self._places, self._fit.labels
        if (line := np.arange(labels.shape[1]) if places.in_order else places.line) is None:
            raise AttributeError("Only a model along one coordinate has change points.")
        order = line.argsort(kind="stable")
        changes = (line[order][1:][np.diff(own[order]) != 0] for own in labels)
        return dict(zip(self.varying_names_, changes, strict=True))

    def predict(
        self,
        X: Any,
        coordinates: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
        units: Any = None,
    ) -> np.ndarray:
        """The mean of y, with the coefficients of each row's unit or else of the nearest site.

        If the fitted rows were a chain in order, new ones continue its last regions.
        """
        X = np.empty((len(coordinates), 0)) if X is None and coordinates is not None else X
        given = {"offset": offset, "exposure": exposure, "trials": trials, "units": units}
        rows = reading.new_rows(self, X, None, given)
        checks.require_same_index({"X": X, "coordinates": coordinates})
        theta = self._fit.theta[self._places.find(rows, coordinates, units)]
        eta = (rows.z * theta).sum(1) + rows.x @ self.coef_
        means = FAMILIES[self._family].mean(eta if rows.offset is None else eta + rows.offset[:, 0])
        return self._layout.like_y((means if rows.trials is None else means * rows.trials)[:, None])

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        coordinates: Any = None,
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
        units: Any = None,
    ) -> float:
        """R² of `predict`."""
        given = {"offset": offset, "exposure": exposure, "trials": trials, "units": units}
        predicted = self.predict(reading.table_of(X, y), coordinates, **given)
        return arguments.r_squared(y, predicted, sample_weight)

    def summary(self, alpha: float = 0.05) -> "Summary":
        """Each coefficient in each of its regions, with 1 − `alpha` intervals.

        They take the regions as given, so they leave out the doubt about where the borders lie.
        `groups` has each region's size and place.
        """
        from fusiontorch._estimators.region_summary import summarise_regions

        check_is_fitted(self)
        return summarise_regions(self, Interval(0.0, 1.0).check("alpha", alpha))
