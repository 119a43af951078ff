"""Graphs: which pairs of rows attract each other, and how strongly."""

from fusiontorch.graphs._base import Graph
from fusiontorch.graphs._complete import Complete
from fusiontorch.graphs._edge_list import EdgeList, from_edges
from fusiontorch.graphs._gaussian import gaussian
from fusiontorch.graphs._knn import knn
from fusiontorch.graphs._matrix import from_matrix
from fusiontorch.graphs._rank import rank

__all__ = ["Complete", "EdgeList", "Graph", "from_edges", "from_matrix", "gaussian", "knn", "rank"]
