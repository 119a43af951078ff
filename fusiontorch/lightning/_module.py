"""A solve as a Lightning module."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from pytorch_lightning import LightningModule
from pytorch_lightning.plugins.io import TorchCheckpointIO

from fusiontorch._solve.problem import Problem
from fusiontorch._solve.solution import Check, Solution
from fusiontorch._solve.solver import Solver, require_problem, solution_at
from fusiontorch._support.callers import warn
from fusiontorch._support.errors import UnsupportedProblemError
from fusiontorch._support.interrupts import interruptible
from fusiontorch._support.operator import replaced
from fusiontorch._support.warnings import ConvergenceWarning
from fusiontorch.graphs._shard import Shard
from fusiontorch.lightning._checkpoints import KEY, AtomicCheckpointIO, record_of, state_from
from fusiontorch.lightning._strategy import EdgeParallel
from fusiontorch.splitting import ADMM, LLA, State, unfused


@dataclass
class _Run:
    """Not a module, so that the data stay out of the checkpoints."""

    source: Problem | Callable[[int, int], Problem]
    scheme: LLA
    problem: Problem | None = None
    state: State | None = None
    record: dict[str, Any] | None = None  # to resume from


class SolveModule(LightningModule):
    """Solves a `Problem` by ``LLA(ADMM())``. An epoch is one step, of up to 500 ADMM iterations.

    Each step logs "residual", "objective" and "n_groups". The fit ends when the residual reaches
    `tol`, and warns if the `Trainer` ends it sooner.

    Args:
        problem: the problem. For a graph too large for one rank, pass a function from the rank and
            the number of ranks to a `Problem` with all the rows and only that rank's edges.
        tol: as in `Solver`.

    Attributes:
        solution: the `Solution` after the last step, or None before the first.

    Example::

        module = SolveModule(problem)
        Trainer(devices=4, strategy=EdgeParallel(), max_epochs=1000).fit(module)
        module.solution.labels
    """

    def __init__(
        self, problem: Problem | Callable[[int, int], Problem], tol: float | None = None
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.solution: Solution | None = None
        self._solver, self._run = Solver(tol=tol), _Run(problem, LLA(ADMM()))
        if isinstance(problem, Problem) or not callable(problem):
            self._require_solvable(problem)

    def setup(self, stage: str) -> None:
        """Check the strategy, and make its checkpoints atomic."""
        strategy = self.trainer.strategy
        if self.trainer.world_size > 1 and not isinstance(strategy, EdgeParallel):
            raise ValueError(
                "On several devices, pass strategy=fusiontorch.lightning.EdgeParallel() to the "
                "Trainer. For one, pass devices=1."
            )
        if type(strategy.checkpoint_io) is TorchCheckpointIO:
            strategy.checkpoint_io = AtomicCheckpointIO()

    @torch.no_grad()
    def on_train_start(self) -> None:
        """Take this rank's edges, and start or resume."""
        run, ranks = self._run, self.trainer.world_size
        run.problem = problem = self._own_problem()
        if run.record is None:
            run.state, self.solution = run.scheme.start(problem, unfused(problem)), None
        else:
            run.state, run.record = state_from(run.record, problem, run.scheme, ranks), None

    @torch.no_grad()
    def training_step(self, *batch: Any) -> None:
        """One round, unless a resumed run had already converged."""
        run, history = self._run, self.solution.history if self.solution else ()
        assert run.problem is not None
        assert run.state is not None
        tol, stalled = self._solver._tol(run.problem.y.dtype), False
        if not history or history[-1].residual > tol:
            with interruptible():
                run.state, _, residual, stalled = run.scheme.run(run.problem, run.state, 1, tol)
            history = (*history, Check(run.problem.fusion.lam.item(), len(history) + 1, residual))
        self.solution = solution = solution_at(run.scheme, run.problem, run.state, history, tol)
        self.optimizers().step()  # type: ignore[union-attr]
        values = {"objective": solution.objective, "n_groups": float(solution.n_groups)}
        values["residual"] = history[-1].residual
        dtype = torch.float32 if self.device.type == "mps" else run.problem.y.dtype
        tensors = {name: run.problem.y.new_tensor(v, dtype=dtype) for name, v in values.items()}
        self.log_dict(tensors, prog_bar=True)
        self.trainer.should_stop |= solution.converged or stalled

    def on_train_end(self) -> None:
        """Warn unless it converged."""
        if self.solution and not self.solution.converged and self.trainer.is_global_zero:
            warn(
                f"The solve did not converge: it stopped after {self.solution.n_iter} steps with "
                f"residual {self.solution.history[-1].residual:.2g}. Raise max_epochs or tol.",
                ConvergenceWarning,
            )

    def train_dataloader(self) -> range:
        """One step an epoch, on no batch."""
        return range(1)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """One that moves nothing. Lightning counts its steps, and saves only after new ones."""
        return torch.optim.SGD([torch.zeros((), requires_grad=True)], lr=0.0)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the multipliers and step sizes."""
        run = self._run
        if run.problem is not None and run.state is not None and self.solution is not None:
            checkpoint[KEY] = record_of(run.problem, run.scheme, run.state, self.trainer.world_size)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Keep them until the problem is on its device."""
        self._run.record = checkpoint.get(KEY)

    def get_extra_state(self) -> dict[str, Any] | None:
        """The solution, for `state_dict`, by which spawned ranks also hand it back."""
        if self.solution is None:
            return None
        values = {field.name: getattr(self.solution, field.name) for field in fields(Solution)}
        return values | {"history": [list(check) for check in self.solution.history]}

    def set_extra_state(self, state: dict[str, Any] | None) -> None:
        """The inverse of `get_extra_state`."""
        self.solution = None
        if state is not None:
            history = tuple(Check(*check) for check in state["history"])
            self.solution = replace(Solution(**state), history=history)

    def _own_problem(self) -> Problem:
        source, ranks = self._run.source, self.trainer.world_size
        # On a Mac the Trainer picks a GPU that lacks the float64 of ADMM's linear step.
        device = torch.device("cpu") if self.device.type == "mps" else self.device
        given = source if isinstance(source, Problem) else source(self.global_rank, ranks)
        self._require_solvable(given)
        graph = replaced(given.graph)
        if ranks > 1 and isinstance(source, Problem):
            graph = Shard.of(graph, device)
        elif ranks > 1:
            graph = Shard(graph.n, graph.edges.to(device), graph.weights.to(device))
        terms = {name: replaced(term) for name, term in given.named_children()}
        return replaced(given, **terms | {"graph": graph}).to(device)

    @torch.no_grad()
    def _require_solvable(self, problem: Any) -> None:
        require_problem(problem)
        if objection := self._run.scheme.objection(problem):
            raise UnsupportedProblemError(
                f"SolveModule cannot solve this problem: {objection}. Use a penalty such as MCP "
                "or TruncatedL1, or a Solver."
            )
