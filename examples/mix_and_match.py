"""Any loss with any penalty: the solver picks a valid composition, and says which."""

import numpy as np
from sklearn.metrics import rand_score

import fusiontorch as ft
from fusiontorch import graphs, losses, penalties, splitting

rng = np.random.default_rng(0)
groups, x = rng.integers(2, size=60), rng.normal(size=(60, 1))
eta = 2.0 + 2.0 * groups + 0.3 * x[:, 0]
measured, counts = eta + 0.1 * rng.standard_t(3, 60), rng.poisson(5 * np.exp(eta))

problems = [
    ft.Problem(measured, x, loss=losses.Huber(0.2), fusion=penalties.SCAD(0.3)),
    ft.Problem(measured, x, loss=losses.Quantile(0.5), fusion=penalties.TruncatedL1(0.3, tau=1.0)),
    ft.Problem(measured, x, loss=losses.Tukey(2.0), fusion=penalties.L0(0.2)),
    ft.Problem(
        rng.gamma(100, np.exp(eta) / 100), x, loss=losses.Gamma(), fusion=penalties.MCP(0.3)
    ),
    ft.Problem(counts, x, loss=losses.Poisson(), fusion=penalties.Log(1.0, eps=0.05)),
]
for problem in problems:
    solution = ft.Solver().solve(problem)
    agreement = rand_score(groups, solution.labels)
    print(f"{problem.loss!s:18} {problem.fusion!s:29} Rand {agreement:.2f}  {solution.scheme}")

# Or compose the scheme yourself: Liu's IOSA, on rank weights.
problem = ft.Problem(
    counts, x, loss=losses.Poisson(), fusion=penalties.L1(150.0), graph=graphs.rank(counts, power=3)
)
print(ft.Solver(splitting.ProximalGradient(splitting.AMA())).solve(problem))
