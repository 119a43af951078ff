"""Solves under a Trainer: logs, checkpoints, and two ranks on loopback."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
from lightning_job import make, trainer
from pytorch_lightning.callbacks import EarlyStopping
from pytorch_lightning.loggers import CSVLogger

import fusiontorch as ft
from fusiontorch.lightning import SolveModule
from fusiontorch.splitting import ADMM, LLA

HERE = Path(__file__).parent
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning")


def launch(folder, *names):
    """Two ranks, started as a cluster's launcher would. Returns their exit codes and errors."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "GLOO_SOCKET_IFNAME": "lo"}
    command = [sys.executable, HERE / "lightning_job.py", folder, "2", *names]
    ranks = [
        subprocess.Popen(
            command,
            env=os.environ | shared | {"LOCAL_RANK": rank},
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in "01"
    ]
    try:
        errors = [rank.communicate(timeout=240)[1] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    return [rank.returncode for rank in ranks], errors


@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface as Linux does")
def test_two_ranks_agree_with_one_and_survive_a_death(tmp_path):
    codes, errors = launch(tmp_path, "concave", "convex", "own", "concave-die")
    assert codes == [1, -9], errors[0]
    assert "lost touch with another rank" in errors[0] or "Connection" in errors[0]
    for kind in ("concave", "convex", "own"):
        alone = ft.Solver(LLA(ADMM())).solve(make(kind))
        results = [torch.load(tmp_path / f"{kind}.{rank}.pt") for rank in (0, 1)]
        half, odd = divmod(make(kind).graph.n_edges, 2)
        assert sorted(result["edges"] for result in results) == [half, half + odd]
        for result in results:
            assert result["converged"]
            assert result["labels"].tolist() == alone.labels.tolist()
            assert result["objective"] == pytest.approx(alone.objective, rel=1e-6)
            torch.testing.assert_close(result["theta"], alone.theta, rtol=0, atol=1e-4)

    codes, errors = launch(tmp_path, "concave-resume")
    assert codes == [0, 0], errors[0]
    unbroken, resumed = (torch.load(tmp_path / f"concave{end}.0.pt") for end in ("", "-resume"))
    assert len(unbroken["history"]) > 3
    assert resumed["history"] == unbroken["history"]
    assert torch.equal(resumed["theta"], unbroken["theta"])
    assert len(list((tmp_path / "concave-broken").iterdir())) == 6  # two, each with two parts


def test_on_a_macs_gpu_it_solves_on_the_cpu(monkeypatch):
    module = SolveModule(make("concave"))
    module.trainer = trainer(None)
    monkeypatch.setattr(SolveModule, "device", torch.device("mps"))
    module.on_train_start()
    assert module._run.state.theta.is_cpu


def test_it_equals_the_solver_and_logs(tmp_path):
    module, logger = SolveModule(make("concave")), CSVLogger(tmp_path, version="")
    trainer(tmp_path / "saved", logger=logger, log_every_n_steps=1).fit(module)
    expected = ft.Solver(LLA(ADMM())).solve(make("concave"))
    assert torch.equal(module.solution.theta, expected.theta)
    log = pd.read_csv(Path(logger.log_dir) / "metrics.csv")
    assert log["residual"].tolist() == pytest.approx([c.residual for c in expected.history])
    assert log["n_groups"].iloc[-1] == expected.n_groups


def test_early_stopping_warns_and_the_run_resumes_exactly(tmp_path):
    module, stop = SolveModule(make("concave")), EarlyStopping("residual", stopping_threshold=1e-2)
    with pytest.warns(ft.ConvergenceWarning, match="Raise max_epochs"):
        trainer(tmp_path, stop).fit(module)
    expected = ft.Solver(LLA(ADMM())).solve(make("concave"))
    for _ in range(2):  # the second time, it has already converged
        module = SolveModule(make("concave"))
        trainer(tmp_path).fit(module, ckpt_path=tmp_path / "last.ckpt")
        assert module.solution.history == expected.history
        assert torch.equal(module.solution.theta, expected.theta)


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    module = SolveModule(make("concave"))
    trainer(tmp_path).fit(module, ckpt_path=HERE / "fixtures" / "solve_format_1.ckpt")
    expected = ft.Solver().solve(make("concave"))
    torch.testing.assert_close(module.solution.theta, expected.theta, rtol=0, atol=1e-4)


def test_a_checkpoint_of_another_problem_is_refused(tmp_path):
    problem = make("concave")
    problem.fusion.lam = 1.1
    with pytest.raises(ValueError, match="another problem"):
        trainer(tmp_path).fit(SolveModule(problem), ckpt_path=HERE / "fixtures/solve_format_1.ckpt")


def test_a_failed_write_leaves_the_last_checkpoint_whole(tmp_path, monkeypatch):
    job = trainer(tmp_path)
    job.fit(SolveModule(make("convex")))
    before = {file.name: file.read_bytes() for file in tmp_path.iterdir()}

    def interrupted(_, stream):
        stream.write(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(torch, "save", interrupted)
    with pytest.raises(KeyboardInterrupt):
        job.save_checkpoint(tmp_path / "last.ckpt")
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_a_penalty_without_a_tangent_is_refused():
    with pytest.raises(ft.UnsupportedProblemError, match="or a Solver"):
        SolveModule(ft.Problem([0.0, 1.0], fusion=ft.penalties.L0(1.0)))
