"""The package as users install it."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

from spreadsheets import sample

ROOT = Path(__file__).parent.parent


def test_the_wheel_is_whole_and_runs_where_nothing_is_writable(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT / "fusiontorch", source / "fusiontorch", ignore=shutil.ignore_patterns("__pycache__")
    )
    files = {p.relative_to(source).as_posix() for p in source.rglob("*") if p.is_file()}
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    alone = ["--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run([*pip, "wheel", *alone, "--wheel-dir", tmp_path, source], check=True)
    (wheel,) = tmp_path.glob("*.whl")
    assert files <= set(zipfile.ZipFile(wheel).namelist())
    subprocess.run([*pip, "install", *alone, "--no-compile", "--target", site, wheel], check=True)

    # Permissions do not bind root, but nobody can make a folder where a file is.
    (blocked := site / "fusiontorch/_kernels/__pycache__").touch()
    places = {"PYTHONPATH": str(site), "HOME": str(blocked), "XDG_CACHE_HOME": str(blocked)}
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | places
    sample().assign(dose=[50, *sample()["dose"][1:]]).to_csv(tmp_path / "table.csv", index=False)
    command = [site / "bin/fusiontorch", "outliers", "table.csv", "--out", "results", "--json"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "NUMBA_CACHE_DIR" in done.stderr
    assert 2 in json.loads(done.stdout)["outlier_lines"]
    assert "<img" in (tmp_path / "results/report.html").read_text("utf-8")
