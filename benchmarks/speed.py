"""Every speed target, each in a process of its own.

python benchmarks/speed.py [S1 S2 ...]
"""

import subprocess
import sys
from pathlib import Path

from common import print_machine

TARGETS = {
    "S1": ("One ADMM iteration", "iteration", "main"),
    "S2": ("A path, against RSAVS", "path", "main"),
    "S3": ("A million rows", "million", "main"),
    "S4": ("Convex clustering, against CCMMR", "moons", "main"),
    "S5": ("A robust concave path", "robust", "main"),
    "S6": ("Logistic HSA, against Clarabel", "logistic", "against_cvxpy"),
    "S7": ("LoCO, against LocalOutlierFactor", "loco", "speed"),
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(TARGETS):
        sys.exit(f"There is no target {unknown.pop()}. Choose from {', '.join(TARGETS)}.")
    print_machine()
    for name in sys.argv[1:] or TARGETS:
        title, module, function = TARGETS[name]
        print(f"## {name}: {title}\n", flush=True)
        command = [sys.executable, "-c", f"import {module}; {module}.{function}()"]
        subprocess.run(command, cwd=Path(__file__).parent, check=True)
