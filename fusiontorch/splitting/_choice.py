"""Which composition of schemes suits a problem."""

from fusiontorch._errors import UnsupportedProblemError
from fusiontorch._problem import Problem
from fusiontorch.penalties._shape import shape_of
from fusiontorch.splitting._admm import ADMM
from fusiontorch.splitting._base import Scheme
from fusiontorch.splitting._continuation import Continuation
from fusiontorch.splitting._irls import IRLS
from fusiontorch.splitting._lla import LLA
from fusiontorch.splitting._nested import penalty_terms
from fusiontorch.splitting._sorted import Sorted


def fastest(problem: Problem) -> Scheme:
    """The first valid composition, from the most specialised to ADMM, which takes anything."""
    shapes = [shape_of(getattr(problem, name)) for name in penalty_terms(problem)]
    candidates: list[Scheme] = [Sorted()]
    if problem.loss.max_curvature is not None:
        candidates.append(IRLS(Sorted()))
    if not all(shape.convex for shape in shapes):
        candidates.append(LLA(ADMM()))
    if any(shape.steep for shape in shapes):
        candidates = [Continuation(scheme) for scheme in candidates]
    return next((scheme for scheme in candidates if scheme.objection(problem) is None), ADMM())


def require_valid(scheme: Scheme, problem: Problem) -> None:
    """Raise an error that names a working composition, unless `scheme` accepts the problem."""
    objection = scheme.objection(problem)
    if objection is not None:
        raise UnsupportedProblemError(
            f"{scheme} cannot solve this problem: {objection}. Use {fastest(problem)}, "
            "which Solver() with no scheme picks."
        )
