"""One run of the obstacle problem with PETSc. Its arguments are the grid's side and the method."""

import json
import sys
import time

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from benchmarks.problems import obstacle_grid as grid


def run(side: int, method: str) -> dict[str, float]:
    line = scipy.sparse.diags([-1.0, 2, -1], [-1, 0, 1], (side, side))
    stencil = scipy.sparse.kronsum(line, line, format="csr")
    matrix = PETSc.Mat().createAIJ(
        stencil.shape, csr=(stencil.indptr, stencil.indices, stencil.data)
    )
    jacobian = matrix.copy()

    def vector(array: np.ndarray) -> PETSc.Vec:
        return PETSc.Vec().createWithArray(array.ravel().copy())

    def function(_: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        matrix.mult(x, f)
        f.shift(-1 / (side + 1) ** 2)

    def fill_jacobian(_: PETSc.SNES, x: PETSc.Vec, target: PETSc.Mat, __: PETSc.Mat) -> None:
        matrix.copy(target, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)  # ssls scales it in place

    x, snes = vector(grid.start(side)), PETSc.SNES().create()
    snes.setType(method)
    snes.setFunction(function, x.duplicate())
    snes.setJacobian(fill_jacobian, jacobian)
    snes.setVariableBounds(*map(vector, grid.bounds(side)))
    snes.setTolerances(rtol=0, atol=grid.TOL, stol=0, max_it=500)
    snes.getKSP().setType("preonly")
    snes.getKSP().getPC().setType("lu")

    def timed() -> float:
        x.setArray(grid.start(side).ravel())
        started = time.perf_counter()
        snes.solve(None, x)
        return time.perf_counter() - started

    seconds = min([timed() for _ in range(4)][1:])  # as for gcp_jax: the best of three, once warm
    heights = x.getArray().reshape(side, side)
    return grid.report(heights, iterations=snes.getIterationNumber(), seconds=seconds)


if __name__ == "__main__":
    print(json.dumps(run(int(sys.argv[1]), sys.argv[2])))
