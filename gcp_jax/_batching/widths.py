"""How many instances to step together. These choices were fixed on `benchmarks.throughput`."""

import math

from gcp_jax._linalg.dense.lu import LARGEST_IN_LANES
from gcp_jax._linalg.vectors import Target
from gcp_jax._problem.model import Model

_LARGEST_TOGETHER = 48  # on a CPU; beyond it, LAPACK dominates and lanes only fill the cache
_KERNEL_LANES = 64


def widths(model: Model, target: Target, is_whole: bool = True) -> list[int | None]:
    """Numbers of lanes, or None for one instance at a time, the fastest first.

    All but the last are worthwhile only as one kernel. Unless the batch `is_whole`, few are left.
    """
    if target is Target.ACCELERATOR and model.factor_size:
        lanes = max(1, min(2**16, 2**26 // model.factor_size))  # enough to fill the device
        return [lanes if is_whole else min(max(lanes // 8, 8), lanes)]
    if not model.is_dense or model.size > _LARGEST_TOGETHER:
        return [None]
    lanes = min(256, max(16, 2 ** int(math.log2(16384 / model.size**2))))
    if not is_whole:
        return [None] if model.size > LARGEST_IN_LANES else [None, max(lanes // 8, 8)]
    return [None, lanes] if model.size > LARGEST_IN_LANES else [_KERNEL_LANES, None, lanes]
