"""MCPLIB's obstacle problem on any grid, in NumPy alone so that PETSc's Python can load it."""

import re
from pathlib import Path

import numpy as np

TOL = 1e-9


def bounds(side: int) -> tuple[np.ndarray, np.ndarray]:
    grid = np.arange(1, side + 1) / (side + 1)
    shape = np.outer(np.sin(9.2 * grid), np.sin(9.3 * grid))
    return shape**3, shape**2 + 0.2


def start(side: int) -> np.ndarray:
    return np.maximum(bounds(side)[0], 0)


def forces(heights, xp=np):
    """F, with `xp` as the array library."""
    padded = xp.pad(heights, 1)
    neighbours = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
    return 4 * heights - neighbours - 1 / (len(heights) + 1) ** 2


def report(heights: np.ndarray, **figures: float) -> dict[str, float]:
    """The figures of a run, with an independent residual and this process's peak memory."""
    lower, upper = bounds(len(heights))
    residual = np.abs(np.clip(forces(heights), heights - upper, heights - lower)).max()
    megabytes = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3
    return figures | {"residual": float(residual), "megabytes": megabytes}
