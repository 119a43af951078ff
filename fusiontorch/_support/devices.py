"""Moving small things to a device without making the host wait."""

from typing import Any

import torch
from torch import Tensor


def uploaded(values: Any, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """An array or a list, on the device of `like`. A plain copy would wait for all queued work."""
    return torch.as_tensor(values, dtype=dtype).to(like.device, non_blocking=True)
