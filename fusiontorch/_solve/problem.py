"""The objective that every fusion method is a case of."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from fusiontorch import graphs, losses, penalties
from fusiontorch._kernels import sorted_fusion
from fusiontorch._kernels.reference import edge_blocks
from fusiontorch._support import checks
from fusiontorch._support.operator import replaced
from fusiontorch._support.units import as_units
from fusiontorch.penalties._surrogates import Tangent


class Problem(nn.Module):
    """Minimise over Θ (n, d, q), B (p, q) and, if `shift` is given, e (n, q)::

        Σ_i s_i·loss(η_i, y_i) + Σ_(i,j) w_ij·fusion(Θ_i − Θ_j) + Σ_k sparsity(B_k) + Σ_i shift(e_i)

    with η_i = z_iᵀΘ_i + x_iᵀB + e_i + offset_i. Rows whose Θ fuse form a subgroup. Calling the
    problem evaluates this objective. With `units`, Θ and the graph belong to the units, and each
    row uses the Θ of its unit.

    Data may be tensors, arrays or data frames, and are copied. The problem takes the dtype and
    device of the floating-point tensors among `y`, `common` and `varying`; without any, it is
    float64 on the CPU.

    Args:
        y: the responses, (n,) or (n, q).
        common: the covariates x whose coefficients all rows share, (n, p). Leave out the
            column of ones unless `varying` has none.
        varying: the covariates z with coefficients for each row, (n, d). None is a column of ones.
        loss: defaults to ``losses.Squared()``.
        fusion: defaults to ``penalties.MCP(lam=1.0)``.
        graph: the pairs and their weights w. None is all pairs, with weight 1.
        sparsity: a penalty on each row of B, which selects variables and allows p > n.
        shift: a penalty on each row's own shift e_i, which absorbs outliers.
        sample_weight: s, (n,).
        offset: a known part of η, (n,) or (n, q).
        units: a label for each row, such as a patient's name. Rows with one label share one Θ.
            Unit k, in Θ and in the graph, has the k-th label in sorted order. None makes each
            row a unit.

    Attributes:
        units: the number of each row's unit, (n,), or None if none were given.
        unit_names: the labels that were given, in sorted order, or None.

    Examples:
        >>> problem = Problem([0.0, 1.0, 5.0], fusion=penalties.L1(lam=0.5))
        >>> problem(torch.tensor([0.5, 0.5, 5.0], dtype=torch.float64)).item()
        4.75
    """

    y: Tensor  # (n, q)
    common: Tensor  # (n, p)
    varying: Tensor  # (n, d)
    sample_weight: Tensor  # (n,)
    offset: Tensor | None  # (n, 1) or (n, q)
    units: Tensor | None  # (n,)
    unit_names: np.ndarray | None = None

    def __init__(
        self,
        y: Any,
        common: Any = None,
        varying: Any = None,
        *,
        loss: losses.Loss | None = None,
        fusion: penalties.Penalty | None = None,
        graph: graphs.Graph | None = None,
        sparsity: penalties.Penalty | None = None,
        shift: penalties.Penalty | None = None,
        sample_weight: Any = None,
        offset: Any = None,
        units: Any = None,
    ) -> None:
        super().__init__()
        given = {
            "y": y,
            "common": common,
            "varying": varying,
            "sample_weight": sample_weight,
            "offset": offset,
        }
        for name, tensor in _as_data(given).items():
            self.register_buffer(name, tensor)
        self.register_buffer("units", None)
        if units is not None:
            numbers, self.unit_names = as_units(units, self.n)
            checks.require_same_index(given | {"units": units})
            self.units = numbers.to(self.y.device)
        _require_type("loss", loss, losses.Loss, "losses.Huber()")
        _require_type("graph", graph, graphs.Graph, "graphs.from_edges(n, edges, weights)")
        for name, penalty in {"fusion": fusion, "sparsity": sparsity, "shift": shift}.items():
            _require_type(name, penalty, penalties.Penalty, "penalties.MCP(lam=0.5)")
        self.loss = losses.Squared() if loss is None else loss
        self.fusion = penalties.MCP(1.0) if fusion is None else fusion
        self.graph = self._own_graph(graph)
        self.sparsity, self.shift = sparsity, shift
        self._require_consistent()
        self._require_identified(common, varying)

    @property
    def n(self) -> int:
        """The number of rows."""
        return self.y.shape[0]

    @property
    def n_units(self) -> int:
        """The number of units, each of which has a Θ and is a node of the graph."""
        return self.n if self.unit_names is None else len(self.unit_names)

    @property
    def q(self) -> int:
        """The number of responses."""
        return self.y.shape[1]

    @property
    def p(self) -> int:
        """The number of common covariates."""
        return self.common.shape[1]

    @property
    def d(self) -> int:
        """The number of varying covariates."""
        return self.varying.shape[1]

    def predictor(
        self, theta: Tensor, beta: Tensor | None = None, shift: Tensor | None = None
    ) -> Tensor:
        """η (n, q), from Θ (n_units, d, q), B (p, q) and e (n, q)."""
        z, theta = self.varying, self._for_rows(theta)
        eta = z * theta[:, 0] if z.shape[1] == 1 else (z[:, :, None] * theta).sum(1)
        if beta is not None and len(beta):
            eta = torch.addmm(eta, self.common, beta)
        if shift is not None:
            eta = eta + shift
        return eta if self.offset is None else eta + self.offset

    def forward(
        self, theta: Tensor, beta: Tensor | None = None, shift: Tensor | None = None
    ) -> Tensor:
        """The objective, differentiable in the coefficients and in the penalties' parameters."""
        if beta is None and self.p:
            raise ValueError(f"beta is missing: the problem has {self.p} common covariate(s).")
        theta = shaped("theta", theta, self.n_units, self.d, self.q)
        beta = None if beta is None else shaped("beta", beta, self.p, self.q)
        shift = None if shift is None else shaped("shift", shift, self.n, self.q)
        fit = self.loss(self.predictor(theta, beta, shift), self.y)
        total = self.sample_weight @ fit + self.graph._sum(self._fusion_cost(theta.flatten(1)))
        for penalty, value in ((self.sparsity, beta), (self.shift, shift)):
            if penalty is not None and value is not None:
                total = total + penalty(value).sum()
        return total

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """As for any module, with a clear error for a GPU that is not there."""
        for target in (*args, kwargs.get("device")):
            if isinstance(target, str | torch.device):
                checks.as_device(target)
        return super().to(*args, **kwargs)

    def cuda(self, device: int | torch.device | None = None) -> Self:
        """Move the problem to a GPU."""
        return self.to(f"cuda:{device}" if isinstance(device, int) else device or "cuda")

    def extra_repr(self) -> str:
        units = "" if self.units is None else f", n_units={self.n_units}"
        return f"n={self.n}{units}, q={self.q}, p={self.p}, d={self.d}, dtype={self.y.dtype}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        state["_buffers"].setdefault("units", None)  # an old pickle has none
        super().__setstate__(state)

    def _for_rows(self, of_units: Tensor) -> Tensor:
        """Each row's copy of its unit's values: (n_units, ...) in, (n, ...) out."""
        return of_units if self.units is None else of_units.index_select(0, self.units)

    def _unit_sums(self, of_rows: Tensor) -> Tensor:
        """The total over each unit's rows: (n, ...) in, (n_units, ...) out."""
        if self.units is None:
            return of_rows
        totals = of_rows.new_zeros(self.n_units, *of_rows.shape[1:])
        return totals.index_add_(0, self.units, of_rows)

    @property
    def _target(self) -> Tensor:
        """y less the offset."""
        return self.y if self.offset is None else self.y - self.offset

    def _fusion_cost(self, rows: Tensor) -> Tensor:
        graph, fusion = self.graph, self.fusion
        if isinstance(fusion, Tangent) or not graph.n_edges:
            return graph.weights.to(rows) @ fusion(graph(rows))
        if not rows.is_cpu and not torch.is_grad_enabled():
            fusion = fusion._fixed_on(rows.device)
        if isinstance(graph, graphs.Complete) and not torch.is_grad_enabled():
            return graph.weight.to(rows) * _all_pairs_cost(fusion, rows)
        costs = [graph.weights[at].to(rows) @ fusion(gaps) for at, gaps in graph._differences(rows)]
        return torch.stack(costs).sum()

    def _own_graph(self, graph: graphs.Graph | None) -> graphs.Graph:
        # Moving a copy leaves the caller's graph where it was.
        return (graphs.Complete(self.n_units) if graph is None else replaced(graph)).to(
            self.y.device, self.y.dtype
        )

    @torch.no_grad()
    def _require_consistent(self) -> None:
        """The solver checks this again, since users may swap a problem's parts."""
        if self.units is not None and self.graph.n != self.n_units:
            raise ValueError(
                f"graph has {self.graph.n} nodes but there are {self.n_units} units. With units, "
                "the graph joins the units: node k is the k-th label in sorted order."
            )
        if self.graph.n != self.n_units:
            raise ValueError(f"graph has {self.graph.n} rows but y has {self.n}.")
        self.loss.check_response(self.y)
        rows = self.y[:3]
        shape = tuple(self.loss(torch.zeros_like(rows), rows).shape)
        if shape != (len(rows),):
            raise ValueError(
                f"loss must return one value per row, but {self.loss} maps {tuple(rows.shape)} "
                f"to {shape}. Sum over the last axis."
            )

    def _require_identified(self, common: Any, varying: Any) -> None:
        design = self.varying
        names = checks.describe_columns("varying", varying, self.d)
        if varying is None:
            names = ["the subgroup intercept"]
        if self.sparsity is None:  # a sparsity penalty picks among equivalent fits
            design = torch.cat([design, self.common], dim=1)
            names += checks.describe_columns("common", common, self.p)
        cure = ", or give a sparsity penalty" if self.p and self.sparsity is None else ""
        checks.require_independent(design[self.sample_weight > 0], names, cure)


def _all_pairs_cost(fusion: penalties.Penalty, rows: Tensor) -> Tensor:
    """Σ_{i<j} fusion(rows_i − rows_j), without visiting every pair where that can be avoided."""
    table = fusion._table()
    if table is not None and (rows.shape[1] == 1 or fusion.grouping == "component"):
        pieces = table.double().numpy(force=True)
        return rows.new_tensor(
            sum(sorted_fusion.pair_sum(x, pieces) for x in rows.numpy(force=True).T)
        )
    levels, counts = rows.unique(dim=0, return_counts=True)
    total = (counts * (counts - 1) // 2).sum() * fusion(rows.new_zeros(1))
    for _, heads, tails in edge_blocks(len(levels), None, rows.device):
        total += (counts[heads] * counts[tails]).to(rows) @ fusion(levels[heads] - levels[tails])
    return total


def _as_data(given: dict[str, Any]) -> dict[str, Tensor | None]:
    """Check the data arguments against each other, and fill in the defaults."""
    if given["y"] is None:
        raise ValueError("y is None; a problem needs a response.")
    data = {name: checks.as_matrix(name, v) for name, v in given.items() if v is not None}
    n, q = data["y"].shape
    if not n or not q:
        raise ValueError(f"y is empty: it has shape {(n, q)}.")
    for name, tensor in data.items():
        if len(tensor) != n:
            raise ValueError(f"{name} has {len(tensor)} rows but y has {n}.")
    checks.require_same_index(given)
    dtype, device = _common_kind({name: given[name] for name in ("y", "common", "varying")})
    data = {
        name: tensor.to(device, dtype, copy=isinstance(given[name], Tensor))
        for name, tensor in data.items()
    }
    y = data["y"]
    varying = data.get("varying", y.new_ones(n, 1))
    if not varying.shape[1]:
        raise ValueError("varying has no columns; pass None for subgroup intercepts.")
    offset = data.get("offset")
    if offset is not None and offset.shape[1] not in (1, q):
        raise ValueError(f"offset has {offset.shape[1]} columns but y has {q}.")
    return {
        "y": y,
        "common": data.get("common", y.new_zeros(n, 0)),
        "varying": varying,
        "sample_weight": checks.as_sample_weight(data.get("sample_weight", y.new_ones(n, 1))),
        "offset": offset,
    }


def _common_kind(given: dict[str, Any]) -> tuple[torch.dtype, torch.device]:
    tensors = {name: value for name, value in given.items() if isinstance(value, Tensor)}
    devices = {tensor.device for tensor in tensors.values()}
    if len(devices) > 1:
        places = ", ".join(f"{name} on {tensor.device}" for name, tensor in tensors.items())
        raise ValueError(f"The data must be on one device, got {places}.")
    floats = {tensor.dtype for tensor in tensors.values() if tensor.is_floating_point()}
    dtype = torch.float32 if floats == {torch.float32} else torch.float64
    return dtype, devices.pop() if devices else torch.device("cpu")


def _require_type(name: str, value: Any, kind: type, example: str) -> None:
    if value is not None and not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, such as {example}; got {value!r}.")


def shaped(name: str, value: Tensor, *shape: int) -> Tensor:
    """`value` in the given shape, from which it may differ only by axes of length 1."""
    if [size for size in value.shape if size != 1] != [size for size in shape if size != 1]:
        raise ValueError(f"{name} must have shape {shape}, got {tuple(value.shape)}.")
    return value.reshape(shape)
