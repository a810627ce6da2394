"""How many instances a short list of methods solves, beside the default one."""

from collections.abc import Callable, Iterator

import jax
import numpy as np

import gcp_jax as gcp
from benchmarks.measure import describe_machine, print_table, residuals
from benchmarks.problems import families, qp_batches, workloads

LISTS = {"active_set": "active_set", "and interior": ["active_set", "interior"], "default": None}
QP_LISTS = {"dual": "dual", "interior": "interior", "default": None}
Count = Callable[[gcp.Options], np.ndarray]  # whether each instance is solved


def _layer(options: gcp.Options, size: int = 96, count: int = 2000) -> np.ndarray:
    """In float32. M is monotone, but its skew part outweighs the rest."""
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, size, size)).astype("f") / size**0.5
    M, q = (
        a.T @ a / 4 + 2 * (b - b.T) + np.eye(size, dtype="f") / 20,
        rng.normal(size=(count, size)),
    )
    sols = jax.vmap(lambda q: gcp.solve_lcp(M, q, options=options))(q.astype("f"))
    return sols.success & (residuals(np.asarray(sols.x, float) @ M.T + q, sols.x) <= 2e-4)


def _kojshin(options: gcp.Options) -> np.ndarray:
    workload = workloads.make("kojshin", 2000)
    sols = jax.vmap(workload.solver(options))(*workload.inputs)
    return sols.success & (residuals(workload.values(sols.x), sols.x) <= 1.01e-6)


def _problems() -> Iterator[tuple[str, Count]]:
    yield "a monotone LCP layer, n = 96", _layer
    yield "a nonconvex NCP from random starts", _kojshin
    for name, family in {family.name: family for family in families.all_families(0)}.items():

        def count(options: gcp.Options, family: families.Family = family) -> np.ndarray:
            sols, residual = family.solve(options)
            return sols.success & (residual <= 1.01e-6)

        yield name, count


def _qps() -> Iterator[tuple[str, Count]]:
    P, q, A, u = qp_batches.random("own10", 1000)
    half = np.arange(10) < 5
    for name, kept in (("a definite P", 1), ("a P of half the rank", half[:, None] & half)):

        def count(options: gcp.Options, P: np.ndarray = kept * P) -> np.ndarray:
            def solve(P: jax.Array, q: jax.Array, A: jax.Array, u: jax.Array) -> gcp.Solution:
                return gcp.solve_qp(P, q, A, u=u, lower=-5, upper=5, options=options)

            sols = jax.vmap(solve)(P, q, A, u)
            x, y = np.asarray(sols.x), np.asarray(sols.multipliers)
            slopes, slacks = np.matvec(P, x) + q + np.vecmat(y, A), u - np.matvec(A, x)
            return sols.success & (residuals(slopes, x, -5, 5) + residuals(slacks, y) <= 2e-6)

        yield name, count


def main() -> None:
    print(describe_machine())
    for title, problems, lists in (
        ("solved", _problems(), LISTS),
        ("QPs solved", _qps(), QP_LISTS),
    ):
        rows = []
        for name, count in problems:
            masks = (count(gcp.Options(methods=methods)) for methods in lists.values())
            rows.append([name, *(f"{mask.sum():,} of {len(mask):,}" for mask in masks)])
        print_table([title, *lists], rows)


if __name__ == "__main__":
    main()
