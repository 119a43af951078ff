"""`WorkingSet`, with a switch for its check."""

from fusiontorch.splitting._working_set import WorkingSet


class Contraction(WorkingSet):
    """Contracts fused rows into one node, so that a path gets cheaper as it goes.

    Args:
        check: whether to prove each solution optimal on the whole graph, and split the groups
            that fail, as `WorkingSet` does. Without that, a path is a hierarchy, and its solutions
            say that they are `approximate`.

    Examples:
        >>> import fusiontorch as ft
        >>> points = [[0.0, 0.0], [0.1, 0.1], [5.0, 5.0], [5.0, 5.2]]
        >>> problem = ft.Problem(points, fusion=ft.penalties.L1(1.0))
        >>> ft.Solver(Contraction()).path(problem, [0.01, 0.2, 2.0]).n_groups
        tensor([4, 2, 1])
    """

    def __init__(self, check: bool = True) -> None:
        super().__init__()
        if not isinstance(check, bool):
            raise TypeError(f"check must be True or False, got {check!r}.")
        self.check = check

    def extra_repr(self) -> str:
        return "" if self.check else "check=False"

    @property
    def _splits(self) -> bool:
        return self.check
