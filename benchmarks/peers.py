"""Running the R packages flexmix and PAGFL, where they are installed."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

SCRIPT = """
suppressMessages(library({package}))
set.seed(0)
table <- read.table("table.txt")
taken <- system.time(fit <- {call})[["elapsed"]]
cat(taken, {labels}, file = "result.txt")
"""


def flexmix(
    x: np.ndarray, y: np.ndarray, most: int, units: np.ndarray | None = None
) -> tuple[np.ndarray, float]:
    """Each row's label in the mixture of regressions that the BIC picks, and the seconds taken.

    With units, x and y must be centred within each, since there is then no intercept.
    """
    formula = _formula(x) + ("" if units is None else f" - 1 | V{x.shape[1] + 2}")
    call = f"stepFlexmix({formula}, data = table, k = 1:{most}, nrep = 3, verbose = FALSE)"
    columns = [y, x] if units is None else [y, x, units]
    return _run("flexmix", call, 'clusters(getModel(fit, "BIC"))', columns)


def pagfl(x: np.ndarray, y: np.ndarray, n_periods: int) -> tuple[np.ndarray, float]:
    """Each unit's label at the best of ten λ, and the seconds. The rows are sorted by unit."""
    settings = "lambda = 10^seq(-4, 1, length.out = 10), verbose = FALSE, parallel = FALSE"
    call = f"pagfl({_formula(x)}, data = table, n_periods = {n_periods}, {settings})"
    return _run("PAGFL", call, "fit$groups$groups", [y, x])


def _formula(x: np.ndarray) -> str:
    return "V1 ~ " + " + ".join(f"V{c + 2}" for c in range(x.shape[1]))


def _run(
    package: str, call: str, labels: str, columns: list[np.ndarray]
) -> tuple[np.ndarray, float]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savetxt(folder / "table.txt", np.column_stack(columns))
        (folder / "run.R").write_text(SCRIPT.format(package=package, call=call, labels=labels))
        subprocess.run(["Rscript", "run.R"], cwd=folder, check=True, capture_output=True)
        taken, *found = np.loadtxt(folder / "result.txt")
    return np.array(found, int), taken
