"""Which composition of schemes suits a problem."""

from fusiontorch import graphs
from fusiontorch._errors import UnsupportedProblemError
from fusiontorch._operator import replaced
from fusiontorch._problem import Problem
from fusiontorch.losses import Squared
from fusiontorch.penalties._shape import shape_of
from fusiontorch.splitting._active_set import ActiveSet
from fusiontorch.splitting._admm import ADMM
from fusiontorch.splitting._agglomeration import Agglomeration
from fusiontorch.splitting._base import Scheme
from fusiontorch.splitting._continuation import Continuation
from fusiontorch.splitting._contraction import Contraction
from fusiontorch.splitting._irls import IRLS
from fusiontorch.splitting._lla import LLA
from fusiontorch.splitting._nested import penalty_terms
from fusiontorch.splitting._proximal_gradient import ProximalGradient
from fusiontorch.splitting._sorted import Sorted

_MANY_ROWS = 5000  # from which ADMM's sparse factor costs more than contraction's sweeps


def fastest(problem: Problem) -> Scheme:
    """The first valid composition, from the most specialised to ADMM, which takes anything."""
    shapes = [shape_of(getattr(problem, name)) for name in penalty_terms(problem)]
    loss = problem.loss
    if problem.n >= _MANY_ROWS and _is_convex_clustering(problem):
        return Contraction()
    # ADMM's compiled loop evaluates some losses itself. Other smooth ones reach it through IRLS.
    reweighted = loss._clip() is None and loss._is_smooth(problem.y)
    line, edges = (IRLS(inner) if reweighted else inner for inner in (Sorted(), ADMM()))
    candidates: list[Scheme] = [line]
    if not all(shape.convex for shape in shapes):
        candidates.append(LLA(edges))
    if any(shape.steep for shape in shapes):
        candidates = [Continuation(scheme) for scheme in candidates]
    return next(scheme for scheme in [*candidates, edges] if scheme.objection(problem) is None)


def fastest_hierarchical(problem: Problem, final: bool = False) -> Scheme:
    """For the estimators: like `fastest`, but rows that have fused need never split again.

    A `final` path is the answer itself, not a source of starts. If it is convex, and not too
    large, it may split, since weighted convex paths do.
    """
    # At λ = 0 every penalty is convex, and estimators ignore the λ that they are given.
    problem = replaced(problem, fusion=problem.fusion._at(1.0))
    general = fastest(problem)
    if problem.sparsity is not None:
        selecting = ActiveSet(
            fastest_hierarchical(replaced(problem, loss=Squared(), sparsity=None))
        )
        options = (selecting, IRLS(selecting), general)
        return next(scheme for scheme in options if scheme.objection(problem) is None)
    if any(isinstance(part, Sorted) for part in general.modules()):
        return general
    exact = final and problem.n < _MANY_ROWS and shape_of(problem.fusion).convex
    if _is_convex_clustering(problem):
        return Contraction(check=exact)
    if exact:
        return general
    scheme: Scheme = IRLS(Agglomeration()) if problem.loss._clip() is None else Agglomeration()
    if shape_of(problem.fusion).steep:
        scheme = Continuation(scheme)
    return scheme if scheme.objection(problem) is None else general


def _is_convex_clustering(problem: Problem) -> bool:
    """On a graph that lists its edges."""
    listed = not isinstance(problem.graph, graphs.Complete)
    return listed and problem.d == 1 and not problem.p and Contraction().objection(problem) is None


def require_valid(scheme: Scheme, problem: Problem) -> None:
    """Raise an error that names a working composition, unless `scheme` accepts the problem."""
    objection = scheme.objection(problem)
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
