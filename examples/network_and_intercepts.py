"""Train a small network for the common effect, jointly with fused intercepts.

Each step solves for the intercepts given the network. They are then optimal, so the gradient of
the whole objective is that of the loss with them held fixed.
"""

import itertools

import numpy as np
import torch
from pytorch_lightning import LightningModule, Trainer, seed_everything
from sklearn.metrics import rand_score
from torch import Tensor, nn

import fusiontorch as ft

STEPS, WARM_UP, LAM = 300, 100, 0.4


class FusedNetwork(LightningModule):
    """y = the group's intercept + network(x) + noise."""

    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1)).double()
        self.loss, self.solution = ft.losses.Huber(), None

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        """A pooled fit comes first, so that the groups stand out in its residuals."""
        x, y = batch
        eta = self.network(x)
        if self.global_step >= WARM_UP:
            fusion = ft.penalties.MCP(LAM)
            problem = ft.Problem(y, offset=eta.detach(), loss=self.loss, fusion=fusion)
            self.solution = ft.Solver().solve(problem)
            eta = eta + self.solution.theta[:, 0]
        return self.loss(eta, y).mean()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """Adam."""
        return torch.optim.Adam(self.parameters(), lr=0.02)


seed_everything(0, verbose=False)
rng = np.random.default_rng(0)
x, groups = rng.uniform(-2, 2, (500, 2)), rng.integers(2, size=500)
y = 4 * groups + 2 * np.sin(x[:, 0]) + x[:, 1] ** 2 + rng.normal(0, 0.2, 500)

model = FusedNetwork()
quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
trainer = Trainer(accelerator="cpu", max_steps=STEPS, enable_model_summary=False, **quiet)
trainer.fit(model, itertools.repeat((torch.tensor(x), torch.tensor(y[:, None]))))
print(f"Groups: {model.solution.n_groups}")
print(f"Rand index: {rand_score(groups, model.solution.labels):.3f}")
