"""ADMM's linear step, which never forms the difference matrix.

The work is in float64 whatever the problem's dtype: it is cheap beside the sweep.
"""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from fusiontorch._solve.problem import Problem
from fusiontorch.splitting._row_solvers import BlockWoodbury, Woodbury, balanced_inverse, row_solver


class Design:
    """The covariates, with what z explains of x taken out: common = x + z·overlap.

    That part moves all rows of Θ alike, at no cost in fusion. Removing it keeps covariates such
    as calendar years from ruining the conditioning.
    """

    def __init__(self, problem: Problem) -> None:
        self.sources = problem.varying, problem.common
        self.z, common = problem.varying.double(), problem.common.double()
        self.overlap = balanced_inverse(self.z.T @ self.z, 1e-14) @ (self.z.T @ common)  # (d, p)
        self.x = common - self.z @ self.overlap  # (n, p)
        lengths = torch.maximum(self.x.norm(dim=0), 1e-9 * common.norm(dim=0))
        self.lengths = torch.where(lengths > 0, lengths, 1.0)[:, None]  # (p, 1)

    def serves(self, problem: Problem) -> bool:
        """Whether the problem has the very covariates that this was made from."""
        return self.sources[0] is problem.varying and self.sources[1] is problem.common

    @cached_property
    def row_space(self) -> tuple[Tensor, Tensor]:
        """For p > n: an orthonormal basis (p, n) of the scaled rows, and x in it (n, n)."""
        span, triangle = torch.linalg.qr(self.x.T / self.lengths)
        return span, triangle.T


class LinearStep:
    """Minimises ½Σ_i a_i‖z_iᵀΘ_i + x_iᵀB‖² + ½ρΣ_e w_e‖Θ_i − Θ_j‖² + ½κΣ_k length_k²‖B_k‖²,
    less a linear term.

    Θ is eliminated with a row solver, which leaves a min(n, p)-sized system for B.
    """

    def __init__(
        self, problem: Problem, design: Design, a: Tensor, rho: float, kappa: float
    ) -> None:
        self.design, self.kappa, self.wide = design, kappa, problem.p > problem.n
        a = a.double()
        a = a.clamp_min(1e-12 * a.mean() + 1e-100)
        ridge = torch.finfo(problem.y.dtype).eps ** 0.65
        self.rows = row_solver(problem, design.z, a, rho, ridge)
        x = design.row_space[1] if self.wide else design.x
        coupling = problem._unit_sums((a[:, None] * design.z)[:, :, None] * x[:, None, :])
        if not problem.p:
            self.response, self.schur_inverse = coupling.flatten(0, 1), x.new_empty(0, 0)
            return
        self.response = self.rows(coupling).flatten(0, 1)  # how Θ answers a change in B
        gram = x.T @ (a[:, None] * x)
        schur = gram - coupling.flatten(0, 1).T @ self.response
        sizes = 1.0 if self.wide else design.lengths[:, 0].square()
        schur.diagonal().add_(1e-13 * gram.diagonal() + kappa * sizes)
        self.schur_inverse = balanced_inverse(schur)

    @cached_property
    def low_rank(self) -> tuple[Tensor, Tensor] | None:
        """Matrices (rank, ·) and (·, rank) whose product does all that the row solver's blocks or
        sweeps leave undone. It takes g, the drive on η and any on B, end to end; and gives Θ and B.

        It is not for p > n.
        """
        rows, design, (size, p) = self.rows, self.design, self.response.shape
        gathers, spreads, d = [], [], design.z.shape[1]
        if p:
            identity = torch.eye(p, dtype=design.x.dtype, device=design.x.device)
            pulls = [-self.response.T, design.x.T, *[identity] * bool(self.kappa)]
            gathers.append(self.schur_inverse @ torch.cat(pulls, 1))
            on_theta = -self.response - design.overlap.repeat(size // d, 1)
            spreads.append(torch.cat([on_theta, identity]))
        if isinstance(rows, Woodbury | BlockWoodbury):
            stacked, rest = rows.inverses.flatten(0, 1), gathers[0].shape[1] - size if p else 0
            gathers.append(pad(rows.total * rows.capacitance @ stacked.T, (0, rest)))
            spreads.append(pad(stacked, (0, 0, 0, p)))
        return (torch.cat(gathers), torch.cat(spreads, 1)) if gathers else None

    def __call__(self, g: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        """Θ (n, d, q) and B (p, q), for the linear term's gradients in Θ and along `design.x`."""
        theta, design = self.rows(g), self.design
        if not len(h):
            return theta, h
        if self.wide:
            span, scaled = design.row_space[0], h / design.lengths
            h = span.T @ scaled
        beta = reduced = self.schur_inverse @ (h - self.response.T @ g.flatten(0, 1))
        if self.wide:
            beta = (span @ (reduced - h / self.kappa) + scaled / self.kappa) / design.lengths
        return theta - (self.response @ reduced).reshape(g.shape) - design.overlap @ beta, beta
