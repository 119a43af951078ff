"""Dykstra's pass: the edges one after another, each seeing the moves of those before it."""

import math

import numpy as np
import torch
from torch import Tensor

from fusiontorch._kernels.dispatch import to_array
from fusiontorch._kernels.jit import compiled
from fusiontorch._kernels.reference import norm, rescale


class CyclicPass:
    """Sets each edge's flow (k, m) to its best value within its cap, and moves θ (k, n) to match.

    `compliance` (n,) is how far a row moves under a unit force. A call works in place and returns
    the largest gap that it closed.
    """

    def __init__(self, edges: Tensor, n: int) -> None:
        self.edges, self.rounds = edges, None
        if edges.device.type != "cpu":
            self.rounds = independent_rounds(edges, n)

    def __call__(self, theta: Tensor, flow: Tensor, caps: Tensor, compliance: Tensor) -> Tensor:
        if self.rounds is not None:
            return in_rounds(theta, flow, self.edges, caps, compliance, self.rounds)
        tables = (to_array(tensor) for tensor in (self.edges, caps, compliance))
        return theta.new_full((), _in_sequence(theta.numpy(), flow.numpy(), *tables))


def independent_rounds(edges: Tensor, n: int) -> tuple[Tensor, ...]:
    """The edges' positions, in rounds that share no row and keep each row's edges in order."""
    levels = _levels(to_array(edges), n)
    order = torch.from_numpy(np.argsort(levels, kind="stable")).to(edges.device)
    return order.split(np.bincount(levels).tolist()) if len(levels) else ()


def in_rounds(
    theta: Tensor, flow: Tensor, edges: Tensor, caps: Tensor, compliance: Tensor, rounds: tuple
) -> Tensor:
    """The pass in plain torch, for any device."""
    worst = theta.new_zeros(())
    for at in rounds:
        heads, tails = edges[at].T
        slack, old = compliance[heads] + compliance[tails], flow[:, at]
        wanted = old + (theta[:, heads] - theta[:, tails]) / slack
        radius = norm(wanted, dim=0)
        flow[:, at] = new = rescale(wanted, radius, torch.minimum(radius, caps[at]))
        theta.index_add_(1, heads, (old - new) * compliance[heads])
        theta.index_add_(1, tails, (new - old) * compliance[tails])
        worst = torch.maximum(worst, ((new - old).abs() * slack).max())
    return worst


@compiled
def _levels(edges: np.ndarray, n: int) -> np.ndarray:
    levels, free = np.empty(len(edges), np.int64), np.zeros(n, np.int64)
    for e in range(len(edges)):
        levels[e] = max(free[edges[e, 0]], free[edges[e, 1]])
        free[edges[e, 0]] = free[edges[e, 1]] = levels[e] + 1
    return levels


@compiled
def _in_sequence(
    theta: np.ndarray, flow: np.ndarray, edges: np.ndarray, caps: np.ndarray, compliance: np.ndarray
) -> float:
    wanted, worst = np.empty(len(theta)), 0.0
    for e in range(len(edges)):
        i, j = edges[e, 0], edges[e, 1]
        slack, squared = compliance[i] + compliance[j], 0.0
        for c in range(len(theta)):
            wanted[c] = flow[c, e] + (theta[c, i] - theta[c, j]) / slack
            squared += wanted[c] ** 2
        share = caps[e] / math.sqrt(squared) if squared > caps[e] ** 2 else 1.0
        for c in range(len(theta)):
            change = share * wanted[c] - flow[c, e]
            flow[c, e] += change
            theta[c, i] -= change * compliance[i]
            theta[c, j] += change * compliance[j]
            worst = max(worst, abs(change) * slack)
    return worst
