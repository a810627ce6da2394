"""Reads a folder of QPs, LPs, LCPs and contact problems: SET/NAME.npz."""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
import numpy as np

PROGRAM_SETS = ("maros_meszaros", "netlib", "mpc")


def parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path, help="the folder of matrices")
    parser.add_argument("--only", nargs="+", help="the names of the sets or problems to use")
    return parser


def load(
    arguments: argparse.Namespace, sets: Sequence[str], forget: bool = True
) -> Iterator[tuple[str, str, dict]]:
    """The set, the name and the arrays of each problem."""
    shape = None
    for group in sets:
        for path in sorted((arguments.folder / group).glob("*.npz")):
            if not arguments.only or {group, path.stem} & set(arguments.only):
                arrays = dict(np.load(path))
                if (
                    forget and arrays["q"].shape != shape
                ):  # hundreds of programs would exhaust the memory maps
                    shape = arrays["q"].shape
                    jax.clear_caches()
                yield group, path.stem, arrays


def is_solvable(d: dict) -> bool:
    return "x_solution" in d or bool(d.get("is_solvable"))


def is_optimal(d: dict, x: np.ndarray) -> bool:
    """Whether x is feasible and has the published objective, both to 1e-6, outside any solver."""
    value = x @ d["P"] @ x / 2 + d["c"] @ x + d["objective_constant"]
    misses = np.concatenate([d["l"] - d["A"] @ x, d["A"] @ x - d["u"], d["lb"] - x, x - d["ub"]])
    return misses.max() <= 1.01e-6 and abs(value - d["objective"]) <= 1e-6 * max(
        1, abs(d["objective"])
    )
