"""The main speed benchmarks, each in a process of its own.

python benchmarks/speed.py [iteration path ...]
"""

import subprocess
import sys
from pathlib import Path

from common import print_machine

BENCHMARKS = {
    "iteration": ("One ADMM iteration", "main"),
    "path": ("A path, against RSAVS", "main"),
    "million": ("A million rows", "main"),
    "moons": ("Convex clustering, against CCMMR", "main"),
    "robust": ("A robust concave path", "main"),
    "logistic": ("Logistic HSA, against Clarabel", "against_cvxpy"),
    "loco": ("LoCO, against LocalOutlierFactor", "speed"),
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
        sys.exit(f"There is no benchmark {unknown.pop()}. Choose from {', '.join(BENCHMARKS)}.")
    print_machine()
    for name in sys.argv[1:] or BENCHMARKS:
        title, function = BENCHMARKS[name]
        print(f"## {title}\n", flush=True)
        command = [sys.executable, "-c", f"import {name}; {name}.{function}()"]
        subprocess.run(command, cwd=Path(__file__).parent, check=True)
