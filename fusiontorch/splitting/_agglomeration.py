"""`WorkingSet` without its check."""

from fusiontorch.splitting._working_set import WorkingSet


class Agglomeration(WorkingSet):
    """Contracts fused rows into one node, and never splits a node again.

    A solution is stationary among those that keep the groups of its start, so a warm path is a
    hierarchy, and says that it is `approximate`.

    Examples:
        >>> import fusiontorch as ft
        >>> problem = ft.Problem([[0.0, 0.0], [0.1, 0.1], [5.0, 5.0]], loss=ft.losses.Huber())
        >>> solution = ft.Solver(Agglomeration()).solve(problem)
        >>> solution.labels, solution.approximate
        (tensor([0, 0, 1]), True)
    """

    def __init__(self) -> None:
        super().__init__()

    @property
    def _splits(self) -> bool:
        return False
