"""Solves in a process of their own: python lightning_job.py FOLDER RANKS NAME..."""

import os
import signal
import sys
from datetime import timedelta
from pathlib import Path

import numpy as np
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import ModelCheckpoint

import fusiontorch as ft
from fusiontorch import graphs, losses, penalties
from fusiontorch.lightning import EdgeParallel, SolveModule


def make(kind, rank=0, ranks=1):
    data = ft.datasets.two_responses(31, upper=5.0, random_state=0)
    if kind == "concave":
        return ft.Problem(data.y, data.X, loss=losses.Huber(), fusion=penalties.MCP(1.0))
    points = np.round(data.y - data.X.sum(1, keepdims=True), 3)
    graph = graphs.knn(points, 4, 0.1, connected=True)
    graph = graphs.from_edges(31, graph.edges[rank::ranks], graph.weights[rank::ranks])
    return ft.Problem(points, fusion=penalties.L1(0.8), graph=graph)


def trainer(folder, *callbacks, **options):
    saver = ModelCheckpoint(folder, save_last=True, enable_version_counter=False)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    options = {"max_epochs": 200, "accelerator": "cpu", **quiet, **options}
    return Trainer(callbacks=[saver, *callbacks], **options)


class Die(Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 3 and trainer.global_rank == trainer.world_size - 1:
            os.kill(os.getpid(), signal.SIGKILL)


def run(folder, ranks, name):
    """A name is a kind of problem, and then "die" or "resume" if it is not run straight through."""
    kind, _, action = name.partition("-")
    module = SolveModule((lambda *place: make(kind, *place)) if kind == "own" else make(kind))
    strategy = EdgeParallel(timedelta(seconds=60)) if ranks > 1 else "auto"
    home = folder / (f"{kind}-broken" if action else kind)
    job = trainer(home, *[Die()] * (action == "die"), devices=ranks, strategy=strategy)
    job.fit(module, ckpt_path=home / "last.ckpt" if action == "resume" else None)
    result = module.get_extra_state() | {"edges": module._run.problem.graph.n_edges}
    torch.save(result, folder / f"{name}.{job.global_rank}.pt")


if __name__ == "__main__":
    for name in sys.argv[3:]:
        run(Path(sys.argv[1]), int(sys.argv[2]), name)
