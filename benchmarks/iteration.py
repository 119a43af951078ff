"""One all-pairs ADMM iteration with MCP at n = 4,000, against eager torch and a bare pass.

python benchmarks/iteration.py
"""

import numpy as np
import torch
from common import median_seconds, print_machine, print_table, verdict
from torch import Tensor

import fusiontorch as ft

N, LAM, GAMMA, RHO = 4000, 0.5, 3.0, 1.0


class EagerADMM:
    """The same iteration as a torch user would write it, with the same O(n) linear step."""

    def __init__(self, y: Tensor) -> None:
        self.y, self.theta = y, y.clone()
        self.heads, self.tails = torch.triu_indices(len(y), len(y), 1)
        self.dual = y.new_zeros(len(self.heads), y.shape[1])

    def step(self) -> Tensor:
        """One iteration; returns the primal residual."""
        gaps = self.theta[self.heads] - self.theta[self.tails]
        point = gaps + self.dual
        radius = point.norm(dim=1, keepdim=True)
        factor = (1 - LAM / RHO / radius).clamp_min(0) / (1 - 1 / (GAMMA * RHO))
        split = torch.where(radius > GAMMA * LAM, point, factor * point)
        self.dual = point - split
        flow = RHO * (split - self.dual)
        total = self.y.index_add(0, self.heads, flow).index_add_(0, self.tails, flow, alpha=-1)
        self.theta = (total + RHO * total.sum(0)) / (1 + RHO * len(total))
        return (gaps - split).abs().max()


def measure(q: int) -> list[str]:
    """One row of the table."""
    rng = np.random.default_rng(0)
    y = torch.from_numpy(rng.choice([-2.0, 2.0], (N, 1)) + rng.standard_normal((N, q)))
    problem = ft.Problem(y, fusion=ft.penalties.MCP(LAM, GAMMA))
    scheme, eager = ft.splitting.ADMM(rho=RHO), EagerADMM(y)
    state = scheme.start(problem, ft.splitting.unfused(problem))
    edge_array = torch.ones(q, problem.graph.n_edges, dtype=torch.float64)

    def ours() -> None:
        nonlocal state
        state = scheme(problem, state)

    for _ in range(3):
        ours()
        eager.step()
    torch.testing.assert_close(state.theta[:, 0], eager.theta, rtol=0, atol=1e-8)

    (slow,) = median_seconds(eager.step, repeats=7)
    fast, bare = median_seconds(ours, lambda: edge_array.mul_(1.000001), repeats=101)
    return [
        str(q),
        f"{fast * 1e3:.1f} ms",
        f"{slow * 1e3:.0f} ms",
        f"{slow / fast:.0f}×, {verdict(slow / fast >= 30)}",
        f"{bare * 1e3:.1f} ms",
        f"{fast / bare:.1f}×, {verdict(fast / bare <= 4)}",
    ]


def main() -> None:
    """Print the table."""
    header = ["q", "fusiontorch", "Eager torch", "Speed-up (≥ 30)", "Bare pass", "Passes (≤ 4)"]
    print_table(header, [measure(q) for q in (1, 3)])


if __name__ == "__main__":
    print_machine()
    main()
