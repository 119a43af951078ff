"""Which composition of schemes suits a problem."""

from fusiontorch._errors import UnsupportedProblemError
from fusiontorch._operator import replaced
from fusiontorch._problem import Problem
from fusiontorch.penalties._shape import shape_of
from fusiontorch.splitting._admm import ADMM
from fusiontorch.splitting._base import Scheme
from fusiontorch.splitting._continuation import Continuation
from fusiontorch.splitting._irls import IRLS
from fusiontorch.splitting._lla import LLA
from fusiontorch.splitting._nested import penalty_terms
from fusiontorch.splitting._proximal_gradient import ProximalGradient
from fusiontorch.splitting._sorted import Sorted
from fusiontorch.splitting._working_set import WorkingSet


def fastest(problem: Problem) -> Scheme:
    """The first valid composition, from the most specialised to ADMM, which takes anything."""
    shapes = [shape_of(getattr(problem, name)) for name in penalty_terms(problem)]
    loss = problem.loss
    # ADMM's compiled loop evaluates some losses itself. Other smooth ones reach it through IRLS.
    reweighted = loss._clip() is None and loss._is_smooth(problem.y)
    line, edges = (IRLS(inner) if reweighted else inner for inner in (Sorted(), ADMM()))
    candidates: list[Scheme] = [line, WorkingSet()]
    if not all(shape.convex for shape in shapes):
        candidates.append(LLA(edges))
    if any(shape.steep for shape in shapes):
        candidates = [Continuation(scheme) for scheme in candidates]
    return next(scheme for scheme in [*candidates, edges] if scheme.objection(problem) is None)


def fastest_on_path(problem: Problem) -> Scheme:
    """The same for any λ. At λ = 0 every penalty is convex, which says nothing about the rest."""
    return fastest(replaced(problem, fusion=problem.fusion._at(1.0)))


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
