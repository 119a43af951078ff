"""Which composition of schemes suits a problem."""

import math

from fusiontorch._solve.problem import Problem
from fusiontorch._support.errors import UnsupportedProblemError
from fusiontorch.penalties._shape import shape_of
from fusiontorch.splitting._agglomeration import Agglomeration
from fusiontorch.splitting._base import Scheme
from fusiontorch.splitting._continuation import Continuation
from fusiontorch.splitting._irls import IRLS
from fusiontorch.splitting._lla import LLA
from fusiontorch.splitting._nested import penalty_terms
from fusiontorch.splitting._on_edges import on_edges
from fusiontorch.splitting._proximal_gradient import ProximalGradient
from fusiontorch.splitting._sorted import Sorted
from fusiontorch.splitting._working_set import WorkingSet

_MANY_UNITS = 2000  # from which gradient steps beat listing all pairs of scalars


def fastest(problem: Problem, splits: bool = True) -> Scheme:
    """The first valid composition, from the most specialised to ADMM, which takes anything.

    Unless groups must be able to split again, a hierarchy will do, and needs no check.
    """
    shapes = [shape_of(getattr(problem, name)) for name in penalty_terms(problem)]
    clipped, smooth = problem.loss._clip() is not None, problem.loss._is_smooth(problem.y)
    *concave, edges = on_edges(problem)
    candidates: list[Scheme] = [IRLS(Sorted()) if smooth and not clipped else Sorted()]
    if problem.n_units >= _MANY_UNITS and shapes[0].reach == math.inf:
        candidates.append(
            ProximalGradient(Sorted()) if smooth else IRLS(ProximalGradient(Sorted()))
        )
    # Kinks that `WorkingSet` knows only through a prox are quicker in ADMM.
    # On a GPU each contraction needs a new factorisation, and the host's check.
    if problem.y.is_cpu and (clipped or smooth) and not any(shape.cornered for shape in shapes):
        candidates.append(WorkingSet() if splits else Agglomeration())
    candidates += concave
    if any(shape.steep for shape in shapes):
        candidates = [Continuation(scheme) for scheme in candidates]
    return next(scheme for scheme in [*candidates, edges] if scheme.objection(problem) is None)


def require_valid(scheme: Scheme, problem: Problem) -> None:
    """Raise an error that names a working composition, unless `scheme` accepts the problem."""
    objection = scheme.objection(problem)
    parts = (part for part in scheme.modules() if isinstance(part, Scheme))
    if problem.units is not None and not all(part.takes_units for part in parts):
        raise UnsupportedProblemError(
            f"{scheme} cannot solve this problem: it does not declare takes_units = True. Use "
            f"{fastest(problem)}, which Solver() with no scheme picks."
        )
    if objection is None:
        return
    best = fastest(problem)
    smooth = [scheme, ProximalGradient(scheme), IRLS(scheme), IRLS(ProximalGradient(scheme))]
    around = [*smooth, *map(LLA, smooth), *(Continuation(LLA(inner)) for inner in smooth)]
    kept = next((other for other in around if other.objection(problem) is None), best)
    raise UnsupportedProblemError(
        f"{scheme} cannot solve this problem: {objection}. Use {best}, which Solver() with no "
        f"scheme picks{'' if str(kept) == str(best) else f', or {kept}'}."
    )
