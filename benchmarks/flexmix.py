"""Running the R package flexmix, where it is installed."""

import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from common import r_has

SCRIPT = """
suppressMessages(library(flexmix))
set.seed(0)
table <- read.table("table.txt")
taken <- system.time(
    fits <- stepFlexmix({formula}, data = table, k = 1:{most}, nrep = 3, verbose = FALSE)
)[["elapsed"]]
cat(taken, clusters(getModel(fits, "BIC")), file = "result.txt")
"""


@cache
def installed() -> bool:
    """Whether R can load it."""
    return r_has("flexmix")


def fit(x: np.ndarray, y: np.ndarray, most: int) -> tuple[np.ndarray, float]:
    """The labels of the mixture of regressions that the BIC picks, and the search's seconds."""
    formula = "V1 ~ " + " + ".join(f"V{c + 2}" for c in range(x.shape[1]))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savetxt(folder / "table.txt", np.column_stack([y, x]))
        (folder / "run.R").write_text(SCRIPT.format(formula=formula, most=most))
        subprocess.run(["Rscript", "run.R"], cwd=folder, check=True, capture_output=True)
        taken, *labels = np.loadtxt(folder / "result.txt")
    return np.array(labels, int), taken
