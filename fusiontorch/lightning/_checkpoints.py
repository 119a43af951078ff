"""What a checkpoint holds of a solve, and writing one safely.

Format 1 has plain tensors and numbers only. Users keep these files, so a change needs a new
number and a migration.
"""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning.plugins.io import TorchCheckpointIO

from fusiontorch._solve.problem import Problem
from fusiontorch._support.files import replacing
from fusiontorch.splitting import LLA, Scale, State

KEY, FORMAT = "fusiontorch", 1

_PROGRESS = ("residual", "rounds", "milestone", "fruitless")


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning drafts a local file in the temporary folder, from which a move may be a copy."""

    def save_checkpoint(self, checkpoint: dict, path: Any, storage_options: Any = None) -> None:
        if "://" in str(path) or storage_options is not None:
            return super().save_checkpoint(checkpoint, path, storage_options)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with replacing(Path(path)) as stream:
            return torch.save(checkpoint, stream)


def fingerprint(problem: Problem) -> dict[str, Any]:
    """Enough to tell one problem from another: its terms, and weighted sums of its data."""
    data = [problem.y, problem.common, problem.varying, problem.sample_weight, problem.offset]
    data.append(problem._for_rows(problem.graph.degree()))
    data += [] if problem.units is None else [problem.units]
    ramp = torch.linspace(1, 2, problem.n, dtype=torch.float64, device=problem.y.device)
    sums = [0.0 if table is None else (ramp @ table.double().abs()).sum().item() for table in data]
    terms = [problem.loss, problem.fusion, problem.sparsity, problem.shift]
    return {
        "shape": [problem.n, problem.d, problem.q, problem.p]
        + [problem.n_units] * (problem.units is not None),
        "kinds": [type(term).__name__ + getattr(term, "grouping", "") for term in terms],
        "sums": sums + [v.sum().item() for t in terms if t for v in t.state_dict().values()],
    }


def record_of(problem: Problem, scheme: LLA, state: State, ranks: int) -> dict[str, Any]:
    """Everything that the next round depends on."""
    return {
        "format": FORMAT,
        "problem": fingerprint(problem),
        "ranks": ranks,
        "point": [state.theta, state.beta, state.shift],
        "scale": list(state.scale),
        "progress": {name: getattr(state.memory, name) for name in _PROGRESS},
        **scheme.inner._remembered(state.memory.inner),  # type: ignore[operator]
    }


def state_from(record: dict[str, Any], problem: Problem, scheme: LLA, ranks: int) -> State:
    """The inverse of `record_of`."""
    _require_match(record, fingerprint(problem), ranks)
    point = (None if part is None else part.to(problem.y) for part in record["point"])
    state = scheme.start(problem, State(*point, Scale(*record["scale"])))  # type: ignore[arg-type,call-arg]
    vars(state.memory).update(record["progress"])
    state.memory.inner = scheme.inner._recalled(problem, state, record)  # type: ignore[operator]
    return state


def _require_match(record: dict[str, Any], ours: dict[str, Any], ranks: int) -> None:
    if record["format"] > FORMAT:
        raise ValueError(
            f"The checkpoint has format {record['format']}, and this version reads up to {FORMAT}. "
            "Upgrade fusiontorch."
        )
    if record["ranks"] != ranks:
        raise ValueError(
            f"The checkpoint was written by {record['ranks']} rank(s), and this run has {ranks}. "
            "Resume with the same number."
        )
    theirs = record["problem"]
    same = all(ours[key] == theirs[key] for key in ("shape", "kinds"))
    if not same or not np.allclose(ours["sums"], theirs["sums"], rtol=1e-6, atol=0):
        raise ValueError(
            "The checkpoint is of another problem: its data, graph, loss or penalties differ. "
            "Leave out ckpt_path to start afresh."
        )
