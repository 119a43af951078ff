"""Build a problem with two responses by hand, and follow its groups along the path."""

import numpy as np
from sklearn.metrics import rand_score

import fusiontorch as ft
from fusiontorch import losses, penalties

rng = np.random.default_rng(0)
groups, x = rng.integers(3, size=90), rng.normal(size=(90, 2))
intercepts = np.array([[0.0, 0.0], [4.0, 0.0], [0.0, 4.0]])
y = intercepts[groups] + x @ [[1.0, 0.5], [-1.0, 2.0]] + 0.4 * rng.normal(size=(90, 2))

problem = ft.Problem(y, common=x, loss=losses.Huber(delta=1.0), fusion=penalties.MCP(lam=0.5))
print(ft.Solver().solve(problem))

path = ft.Solver().path(problem, n_lams=15)
print("\n     λ  groups  Rand index")
for solution in path:
    print(
        f"{solution.lam:6.3f}  {solution.n_groups:6}  {rand_score(groups, solution.labels):10.3f}"
    )
ft.plots.path(path).figure.savefig("solution_path.png")
