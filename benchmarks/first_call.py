"""What a first call costs: compile time with an empty cache, then the same in a second process.

python benchmarks/first_call.py
"""

import os
import subprocess
import sys
import tempfile

from common import print_machine, print_table

WORK = {
    "All-pairs ADMM iteration, n 4,000, q 3": """
problem = ft.Problem(data.X[:, :3])
scheme = ft.splitting.ADMM()
scheme(problem, scheme.start(problem, ft.splitting.unfused(problem)))""",
    "Sorted path, n 1,000": "ft.Solver().path(ft.Problem(data.y[:1000], data.X[:1000]))",
    "`SubgroupRegressor.fit`, n 400": "ft.SubgroupRegressor().fit(data.X[:400], data.y[:400])",
}
PROGRAM = """
import resource, time
from numba.core import event
import fusiontorch as ft
data, _ = ft.datasets.equal_groups(4000, random_state=0), (ft.Solver, ft.SubgroupRegressor)
compiled = event.RecordingListener()
event.register("numba:compile", compiled)
start = time.perf_counter()
{work}
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # in KiB, on Linux
print(time.perf_counter() - start, len(compiled.buffer) // 2, peak / 1024)
"""


def run(work: str, cache: str) -> list[float]:
    """Seconds, functions compiled and peak MiB, in a new process."""
    command = [sys.executable, "-c", PROGRAM.format(work=work)]
    output = subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": cache})
    return [float(word) for word in output.split()]


if __name__ == "__main__":
    print_machine()
    rows = []
    for name, work in WORK.items():
        with tempfile.TemporaryDirectory() as cache:
            (cold, _, _), (warm, compiled, peak) = run(work, cache), run(work, cache)
        rows.append([name, f"{cold:.0f} s", f"{warm:.1f} s", f"{compiled:.0f}", f"{peak:.0f} MiB"])
    print_table(["Work", "First process", "Second process", "Compiled again", "Peak memory"], rows)
