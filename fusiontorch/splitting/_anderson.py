"""Anderson acceleration of a fixed-point iteration."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_DEPTH = 10
_MAX_ENTRIES = 1 << 21  # beyond this the history would cost more memory than it is worth


class Anderson:
    """Extrapolates from the last few steps of a map x ↦ T(x) on flat vectors.

    It gives splitting schemes their last digits, which on piecewise-linear problems otherwise
    take many thousands of iterations. An extrapolation that lengthens the step is undone.
    """

    COPIES = 2 * _DEPTH + 6  # of the vector, at most

    def __init__(self) -> None:
        self.count = 0
        self.last: tuple[Tensor, Tensor] | None = None  # T(x) and the weighted step there
        self.length = math.inf

    @staticmethod
    def affordable(entries: int) -> bool:
        """Whether vectors of this size are worth a history."""
        return entries <= _MAX_ENTRIES

    def __call__(
        self, image: Tensor, step: Tensor, total: Callable[[Tensor], Tensor] = lambda own: own
    ) -> Tensor:
        """The next x, given image = T(x) and the step T(x) − x in a norm that T contracts.

        If the vectors are spread over processes, `total` adds up their inner products.
        """
        length = total(step.norm().square()).sqrt().item()
        if self.last is None:
            self.images = image.new_empty(_DEPTH, len(image))
            self.steps = step.new_empty(_DEPTH, len(step))
            self.gram = step.new_zeros(_DEPTH, _DEPTH, dtype=torch.float64)
        elif self.count and not length <= self.length:
            fallback = self.last[0]
            self.count, self.last = 0, None
            return fallback
        else:
            slot = self.count % _DEPTH
            torch.sub(image, self.last[0], out=self.images[slot])
            torch.sub(step, self.last[1], out=self.steps[slot])
            self.count += 1
            used = min(self.count, _DEPTH)
            products = total(self.steps[:used] @ self.steps[slot])
            self.gram[slot, :used] = self.gram[:used, slot] = products
        self.last, self.length = (image, step), length
        used = min(self.count, _DEPTH)
        if not used or not length:
            return image
        gram = self.gram[:used, :used].clone()
        noise = torch.finfo(step.dtype).eps ** 0.6
        gram.diagonal().add_(noise * (gram.diagonal() + length**2))
        mix = torch.linalg.solve_ex(gram, total(self.steps[:used] @ step).double()).result
        return image - mix.to(image.dtype).nan_to_num(0, 0, 0) @ self.images[:used]
