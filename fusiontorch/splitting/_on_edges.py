"""The composition around ADMM that suits a problem, with no contraction."""

from fusiontorch import losses
from fusiontorch._solve.problem import Problem
from fusiontorch.penalties._shape import shape_of
from fusiontorch.splitting._admm import ADMM
from fusiontorch.splitting._base import Scheme
from fusiontorch.splitting._irls import IRLS
from fusiontorch.splitting._lla import LLA
from fusiontorch.splitting._nested import penalty_terms


def on_edges(problem: Problem) -> list[Scheme]:
    """The best first. The last takes any problem."""
    loss = problem.loss
    # The kernels evaluate some losses themselves. Other smooth ones reach them through IRLS.
    built_in = type(loss).__module__.startswith(losses.__name__)
    known = loss._clip() is not None or (built_in and not problem.y.is_cpu)
    plain = IRLS(ADMM()) if loss._is_smooth(problem.y) and not known else ADMM()
    convex = all(shape_of(getattr(problem, name)).convex for name in penalty_terms(problem))
    return [plain] if convex else [LLA(plain), plain]
