"""A robust MCP path on round clusters, setting 6, against eager torch ADMM without contraction.

    python benchmarks/robust.py

Both run Huber's loss on all pairs, warm along the same grid. Ours has its default tolerance. The
eager run stops at 1e-4 of the data's scale, and gives up on a λ after 1,000 iterations, or it
would take hours. So the speed-ups are lower bounds.
"""

import numpy as np
import torch
from common import median_seconds, print_machine, print_table, seconds, verdict
from sklearn.metrics import rand_score
from torch import Tensor

import fusiontorch as ft
from fusiontorch.splitting import Agglomeration, Scheme

DELTA, GAMMA, RHO, TOL, MAX_ITER = 1.345, 3.0, 1.0, 1e-4, 1000


def eager_path(y: Tensor, lams: list[float], tol: float) -> list[Tensor]:
    """Schuberg's IRLS-ADMM as a torch user would write it, with an O(n) linear step."""
    n, (heads, tails) = len(y), torch.triu_indices(len(y), len(y), 1)
    theta, dual, thetas = y.clone(), y.new_zeros(len(heads), y.shape[1]), []
    for lam in lams:
        for _ in range(MAX_ITER):
            gaps = theta[heads] - theta[tails]
            point = gaps + dual
            radius = point.norm(dim=1, keepdim=True)
            factor = (1 - lam / RHO / radius).clamp_min(0) / (1 - 1 / (GAMMA * RHO))
            split = torch.where(radius > GAMMA * lam, point, factor * point)
            dual = point - split
            weight = (DELTA / (y - theta).norm(dim=1, keepdim=True)).clamp_max(1)
            flow = RHO * (split - dual)
            total = (weight * y).index_add_(0, heads, flow).index_add_(0, tails, flow, alpha=-1)
            give = 1 / (weight + RHO * n)
            mean = (give * total).sum(0) / (1 / RHO - give.sum())
            previous, theta = theta, give * (total + mean)
            # A move of θ leaves a force n·ρ times as large unbalanced.
            if max((gaps - split).abs().max(), RHO * n * (theta - previous).abs().max()) <= tol:
                break
        thetas.append(theta)
    return thetas


def best_rand(truth: np.ndarray, thetas: list[Tensor]) -> str:
    """The best on a path. Rounding forgives centres that have not quite fused."""
    labelings = ((20 * t.flatten(1)).round().unique(dim=0, return_inverse=True)[1] for t in thetas)
    return f"{max(rand_score(truth, labels) for labels in labelings):.3f}"


def main() -> None:
    """Print the table."""
    torch.set_num_threads(1)  # on so small a problem, more threads slow eager torch down
    data = ft.datasets.round_clusters(setting=6, random_state=0)
    problem = ft.Problem(data.X, loss=ft.losses.Huber(DELTA), fusion=ft.penalties.MCP(1.0, GAMMA))
    lams = ft.Solver(Agglomeration()).path(problem).lams.tolist()
    tol, thetas = TOL * ft.splitting.unfused(problem).scale.force, []
    slow = seconds(lambda: thetas.extend(eager_path(problem.y, lams, tol)))
    rows = [[f"Eager ADMM, {len(lams)} λ", f"{slow:.1f} s", "", best_rand(data.labels, thetas)]]

    def row(scheme: Scheme | None) -> list[str]:
        solver, paths = ft.Solver(scheme, progress=False), []
        solver.path(problem, lams[-1:])  # loads the kernels
        (ours,) = median_seconds(lambda: paths.append(solver.path(problem, lams)), repeats=5)
        path = paths[0]
        ratio = f"{slow / ours:.0f}×, {verdict(slow >= 100 * ours)}"
        rand = best_rand(data.labels, [solution.theta for solution in path])
        return [f"`{path[0].scheme}`", f"{ours:.2f} s", ratio, rand]

    rows += [row(None), row(Agglomeration())]
    print_table(["Path", "Time", "Speed-up (≥ 100)", "Best Rand index"], rows)


if __name__ == "__main__":
    print_machine()
    main()
