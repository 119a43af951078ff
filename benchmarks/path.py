"""A 50-λ path with Huber loss and SCAD on equal groups, n = 1,000, against the R package RSAVS.

    python benchmarks/path.py

RSAVS runs if it is installed: once on our objective, grid, start and tolerance, and once with its
own defaults. It stops at 10 iterations for each λ either way. Both sides use one thread.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch
from common import median_seconds, print_machine, print_table, r_has, verdict
from sklearn.metrics import rand_score

import fusiontorch as ft

N, N_LAMS, DELTA, GAMMA = 1000, 50, 1.345, 3.7

# RSAVS averages its loss, so const_abc multiplies that by n.
MATCHED = f"""
    lam1_vec = scan("lams.txt"), const_abc = c({N}, 1, 1), tol = 1e-6,
    initial_values = list(
        beta_init = beta, w_init = beta, mu_init = theta, z_init = 0 * y, s_init = gaps,
        q1_init = 0 * y, q2_init = 0 * gaps, q3_init = 0 * beta
    ),"""
SCRIPT = """
table <- as.matrix(read.table("data.txt"))
y <- table[, 1]
x <- table[, -1]
beta <- scan("beta.txt")
theta <- as.vector(y - x %*% beta)
differences <- outer(theta, theta, "-")
gaps <- -differences[lower.tri(differences)]
seconds <- system.time(fit <- RSAVS::RSAVS_Path(
    y, x, l_type = "Huber", l_param = {delta}, lam1_len = {n_lams}, lam2_vec = 0,
    p1_type = "S", p1_param = c(1, {gamma}), p2_type = "S", p2_param = c(1, {gamma}), {options}
    omp_zsw = c(1, 1, 1), eigen_pnum = 1
))[["elapsed"]]
write.table(cbind(seconds, fit$mu_mat), "path.txt", row.names = FALSE, col.names = FALSE)
"""


def run_rsavs(problem: ft.Problem, lams: np.ndarray, options: str) -> tuple[float, np.ndarray]:
    """The seconds that it took, and its intercepts at each λ."""
    script = SCRIPT.format(delta=DELTA, gamma=GAMMA, n_lams=N_LAMS, options=options)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savetxt(folder / "data.txt", torch.cat([problem.y, problem.common], dim=1))
        np.savetxt(folder / "beta.txt", ft.splitting.unfused(problem).beta)
        np.savetxt(folder / "lams.txt", lams)
        (folder / "run.R").write_text(script)
        subprocess.run(["Rscript", "run.R"], cwd=folder, check=True, capture_output=True)
        table = np.loadtxt(folder / "path.txt")
    return table[0, 0], table[:, 1:]


def best_rand(truth: np.ndarray, thetas: np.ndarray) -> str:
    """The best Rand index on a path. Rounding forgives intercepts that have not quite fused."""
    labelings = (np.rint(theta * 10).astype(int) for theta in thetas)
    return f"{max(rand_score(truth, labels) for labels in labelings):.3f}"


def main() -> None:
    """Time both."""
    torch.set_num_threads(1)
    data = ft.datasets.equal_groups(N, n_groups=2, random_state=0)

    def build() -> ft.Problem:
        loss, fusion = ft.losses.Huber(DELTA), ft.penalties.SCAD(1.0, GAMMA)
        return ft.Problem(data.y, data.X, loss=loss, fusion=fusion)

    automatic = ft.Solver().path(build()).lams
    lams = np.geomspace(automatic[0], automatic[-1], N_LAMS)
    path = ft.Solver().path(build(), lams)
    assert all(solution.converged for solution in path)
    (ours,) = median_seconds(lambda: ft.Solver().path(build(), lams), repeats=31)
    thetas = np.stack([solution.theta.ravel() for solution in path])
    rows = [["fusiontorch, converged", f"{ours:.3f} s", "", best_rand(data.labels, thetas)]]
    if r_has("RSAVS"):
        for name, options in {"same problem": MATCHED, "its defaults": ""}.items():
            theirs, thetas = run_rsavs(build(), lams, options)
            # The target is at equal accuracy, and with its defaults RSAVS finds no groups.
            target = f", {verdict(theirs >= 200 * ours)}" if options else ""
            ratio = f"{theirs / ours:.0f}×{target}"
            rows.append(
                [f"RSAVS, {name}", f"{theirs:.1f} s", ratio, best_rand(data.labels, thetas)]
            )
    else:
        print("RSAVS is not installed, so there is nothing to compare with.\n")
    print_table(["Path", "Time", "Our speed-up (≥ 200)", "Best Rand index"], rows)


if __name__ == "__main__":
    print_machine()
    main()
