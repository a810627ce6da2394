"""How many instances to step together. These choices were fixed on `benchmarks.throughput`."""

import math
from typing import Any

from gcp_jax._linalg.control import Target
from gcp_jax._linalg.dense.lu import LARGEST_IN_LANES
from gcp_jax._problem.model import Model

_LARGEST_TOGETHER = 48  # on a CPU; beyond it, LAPACK dominates and lanes only fill the cache
_KERNEL_LANES = 64


def widths(model: Model, target: Target, is_whole: bool = True, most: Any = None) -> list:
    """Numbers of lanes, or None for one instance at a time, the fastest first.

    All but the last are worthwhile only as one kernel. Unless the batch `is_whole`, few are left.
    """
    most = most if isinstance(most, int) else 2**16  # enough to fill a device
    if target is Target.ACCELERATOR and model.factor_size:
        lanes = max(1, min(2**16, 2**26 // model.factor_size))
        return [min(lanes if is_whole else max(lanes // 8, 8), lanes, most)]
    if not model.is_dense or model.size > _LARGEST_TOGETHER:
        return [None]
    lanes = min(256, max(16, 2 ** int(math.log2(16384 / model.size**2))))
    is_tiny = model.size <= LARGEST_IN_LANES
    if not is_whole:
        return [None, min(max(lanes // 8, 8), most)] if is_tiny else [None]
    return [min(_KERNEL_LANES, most)] * is_tiny + [None, min(lanes, most)]
