"""The solver of the estimators' paths."""

from fusiontorch._solve.problem import Problem
from fusiontorch._solve.solution import Solution
from fusiontorch._solve.solver import Solver
from fusiontorch._support.operator import replaced
from fusiontorch._tuning import MANY_ROWS
from fusiontorch.penalties._shape import shape_of
from fusiontorch.splitting import Scheme
from fusiontorch.splitting._choice import fastest


class QuietSolver(Solver):
    """It leaves tiny and separated groups without a note. The estimators judge their own answer."""

    def _with_note(self, problem: Problem, solution: Solution) -> Solution:
        return solution


def scheme_for_path(problem: Problem, final: bool = False) -> Scheme:
    """`Solver()`'s choice. A path that only proposes groups need never split one.

    A `final` path is the answer itself. If it is convex it may split, since weighted ones do;
    but on many rows the check would take most of a fit's time.
    """
    # At λ = 0 every penalty is convex, and estimators ignore the λ that they are given.
    problem = replaced(problem, fusion=problem.fusion._at(1.0))
    return fastest(problem, final and problem.n < MANY_ROWS and shape_of(problem.fusion).convex)
