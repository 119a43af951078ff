"""The fusion penalty's tangent on every edge."""

from functools import cached_property

from torch import Tensor

from fusiontorch import graphs
from fusiontorch.penalties._base import Penalty
from fusiontorch.penalties._surrogates import Tangent


class EdgeTangent(Tangent):
    """That of `original` at Θ. A GPU's sweep needs only this `anchor`, and no array of slopes."""

    def __init__(self, original: Penalty, graph: graphs.Graph, theta: Tensor) -> None:
        Penalty.__init__(self, 1.0, original.grouping)
        self.original, self.graph, self.anchor = original, graph, theta.contiguous().clone()

    @cached_property
    def slopes(self) -> Tensor:  # type: ignore[override]
        """(m, 1), or (m, d·q) component-wise."""
        original, theta = self.original, self.anchor
        columns = 1 if self.grouping == "group" else theta[0].numel()
        slopes = theta.new_empty(columns, self.graph.n_edges).T
        for block, gaps in self.graph._differences(theta):
            slopes[block] = original.slope(original._radius(gaps))
        return slopes.clamp_min_(0)
