"""The Lightning strategy under which each rank holds some of the edges."""

import glob
from datetime import timedelta
from pathlib import Path
from typing import Any

from pytorch_lightning.strategies import DDPStrategy

from fusiontorch.lightning._checkpoints import KEY


class EdgeParallel(DDPStrategy):
    """Spreads a `SolveModule`'s edges over the ranks, with gloo on CPUs and NCCL on GPUs.

    Each rank keeps its part of a checkpoint in a file beside it, so checkpoints need a folder.

    Args:
        timeout: how long a rank waits for a silent one before it raises an error.
        options: those of Lightning's `DDPStrategy`, such as ``start_method="spawn"``.
    """

    def __init__(self, timeout: timedelta = timedelta(minutes=5), **options: Any) -> None:
        super().__init__(timeout=timeout, **options)

    def configure_ddp(self) -> None:
        """There are no gradients to average."""

    def save_checkpoint(self, checkpoint: dict, filepath: Any, storage_options: Any = None) -> None:
        """The parts first, so that a checkpoint which exists is complete."""
        if "://" in str(filepath):
            raise ValueError(f"EdgeParallel needs a folder for its checkpoints, got {filepath}.")
        own = self._part(filepath, checkpoint["global_step"])
        if KEY in checkpoint:
            edges = {"edge_dual": checkpoint[KEY].pop("edge_dual")}
            self.checkpoint_io.save_checkpoint(edges, own)
        self.barrier()
        super().save_checkpoint(checkpoint, filepath, storage_options)
        self.barrier()
        self._remove_parts(filepath, keep=own)

    def load_checkpoint(self, checkpoint_path: Any, *arguments: Any, **options: Any) -> dict:
        """With this rank's part."""
        checkpoint = super().load_checkpoint(checkpoint_path, *arguments, **options)
        record = checkpoint.get(KEY, {})
        if record.get("ranks") == self.world_size and "edge_dual" not in record:
            own = self._part(Path(checkpoint_path).resolve(), checkpoint["global_step"])
            if not own.exists():
                raise FileNotFoundError(f"{own} is missing. Keep it beside its checkpoint.")
            record |= super().load_checkpoint(own, *arguments, **options)
        return checkpoint

    def remove_checkpoint(self, filepath: Any) -> None:
        """With its parts."""
        super().remove_checkpoint(filepath)
        self._remove_parts(filepath)

    def _part(self, checkpoint: Any, step: int | str) -> Path:
        return Path(f"{checkpoint}.step{step}.rank{self.global_rank}")

    def _remove_parts(self, checkpoint: Any, keep: Path | None = None) -> None:
        pattern = self._part(glob.escape(Path(checkpoint).name), "*").name
        for part in set(Path(checkpoint).parent.glob(pattern)) - {keep}:
            part.unlink(missing_ok=True)
