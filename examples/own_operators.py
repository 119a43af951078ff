"""Add a penalty, a compiled penalty, a loss and a scheme, each in a few lines, and check them."""

import torch
from torch import Tensor

import fusiontorch as ft
from fusiontorch.penalties import Piece
from fusiontorch.splitting import State


class Exponential(ft.penalties.Penalty):
    """λ(1 − exp(−t)). Its slope and prox are derived."""

    def profile(self, t: Tensor) -> Tensor:
        return -self.lam * torch.expm1(-t)


class TwoSlopes(ft.penalties.Penalty):
    """Slope λ up to 1, half that up to 2, then flat. Pieces put it on the compiled kernels."""

    def pieces(self) -> list[Piece]:
        lam = self.lam
        return [Piece(0, linear=lam), Piece(1, lam / 2, lam / 2), Piece(2, constant=1.5 * lam)]


class Cauchy(ft.losses.Loss):
    """log(1 + ‖r‖²). Its gradient, prox and IRLS weight are derived."""

    def forward(self, eta: Tensor, y: Tensor) -> Tensor:
        return (y - eta).square().sum(-1).log1p()


class PrimalDual(ft.splitting.Scheme):
    """Chambolle and Pock's iteration, for clustering with a convex loss and penalty."""

    def objection(self, problem: ft.Problem) -> str | None:
        plain = not problem.p and (problem.varying == 1).all() and problem.offset is None
        return None if plain and problem.shift is None else "it only clusters"

    def forward(self, problem: ft.Problem, state: State) -> State:
        graph, theta = problem.graph, state.theta[:, 0]
        weights, step = graph.weights[:, None], 0.5 / graph.degree().max()
        dual = torch.zeros_like(graph(theta)) if state.memory is None else state.memory
        pulled = theta - step * graph.adjoint(weights * dual)
        moved = problem.loss.prox(pulled, problem.y, step * problem.sample_weight)
        point = dual + graph(2 * moved - theta)
        return state.replace(theta=moved[:, None], memory=point - problem.fusion.prox(point, 1.0))


ft.testing.check_penalty(Exponential(lam=1.0))
ft.testing.check_penalty(TwoSlopes(lam=1.0))
ft.testing.check_loss(Cauchy())
ft.testing.check_scheme(PrimalDual())

y = [0.0, 0.2, 0.1, 9.0, 9.1, 9.3]
print(ft.Solver().solve(ft.Problem(y, loss=Cauchy(), fusion=Exponential(lam=0.5))))
print(ft.Solver().solve(ft.Problem(y, fusion=TwoSlopes(lam=0.5))))
print(ft.Solver(ft.splitting.LLA(PrimalDual())).solve(ft.Problem(y)))  # it nests like ours
