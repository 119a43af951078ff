"""Regions from the fused lasso on the graph."""

from collections.abc import Iterator

import numpy as np
import torch

from fusiontorch import graphs, penalties
from fusiontorch._proposals.solver import QuietSolver
from fusiontorch._regions.atlas import Atlas
from fusiontorch._solve.problem import Problem
from fusiontorch._support.operator import replaced
from fusiontorch._tuning import HANDFUL, NEGLIGIBLE, PATCHES


def proposals(flat: Atlas, rng: np.random.RandomState) -> Iterator[tuple[float, Atlas]]:
    """Falling values of λ, each with its regions. λ is in standard deviations of the residuals.

    The loss is the pooled fit's weighted squares in every family, and the nodes are patches.
    """
    land, law = flat.land, flat.law
    patches = land.sites.patches(PATCHES, rng)
    coarse = land.sites.contracted(patches)
    patch = patches[land.site]
    root = law.curvature[0, 0] ** 0.5
    y = root * law.residual[0, 0]
    y = y.clip(*np.quantile(y, [NEGLIGIBLE / HANDFUL, 1 - NEGLIGIBLE / HANDFUL]))
    if not len(coarse.weights) or not (spread := y.std()) > 0:
        return
    terms, y, unit = land.rows.z * (root / root.mean())[:, None], y / spread, spread / root.mean()
    if len(y) > coarse.count * terms.shape[1]:
        terms, y, patch = _condensed(terms, y, patch)
    fusion = penalties.L1(1.0, grouping="component" if len(land.blocks) > 1 else "group")
    graph = graphs.from_edges(coarse.count, coarse.edges.T, coarse.weights)
    problem = Problem(y, fusion=fusion, graph=graph, units=patch)
    problem, solution = replaced(problem, varying=torch.from_numpy(terms)), None
    solver = QuietSolver(tol=1e-2)
    for lam in 3.0 ** -np.arange(6):
        solution = solver.solve(replaced(problem, fusion=fusion._at(lam)), start=solution)
        theta = unit * solution.theta[:, :, 0].numpy()
        labels = [
            np.unique(theta[:, b], axis=0, return_inverse=True)[1].ravel() for b in land.blocks
        ]
        atlas = flat.redrawn(np.array(labels)[:, patches], flat.theta + theta.T[:, patches])
        yield lam, atlas
        if len(atlas.values) > land.rows.n / 2:
            return


def _condensed(terms: np.ndarray, y: np.ndarray, patch: np.ndarray) -> tuple[np.ndarray, ...]:
    """d rows for each patch, with the same sum of squares but for a constant."""
    gram = np.array([[np.bincount(patch, a * b) for a in terms.T] for b in terms.T]).T
    force = np.array([np.bincount(patch, y * a) for a in terms.T]).T
    sizes, axes = np.linalg.eigh(gram)
    roots = np.sqrt(np.maximum(sizes, 1e-9 * sizes.max()))
    rows = (axes * roots[:, None]).transpose(0, 2, 1).reshape(-1, terms.shape[1])
    return (
        rows,
        (np.einsum("pa,pab->pb", force, axes) / roots).ravel(),
        np.arange(len(gram)).repeat(terms.shape[1]),
    )
