"""Order statistics by sorting. CUDA refuses `median` and `kthvalue` along an axis when it is asked
to be deterministic, since the indices that they also return are not.
"""

from torch import Tensor


def median_along(values: Tensor, dim: int = 0) -> Tensor:
    """The lower median, as torch defines it."""
    if values.is_cpu:
        return values.median(dim).values
    return values.sort(dim).values.select(dim, (values.shape[dim] - 1) // 2)


def kth_smallest(values: Tensor, k: int) -> Tensor:
    """Of a vector, counting from 1."""
    return values.kthvalue(k).values if values.is_cpu else values.sort().values[k - 1]
