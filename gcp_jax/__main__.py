"""`python -m gcp_jax`: solves the bundled problems, an impulse control and a batch of 10,000."""

import time

import jax
import numpy as np

import gcp_jax as gcp
from gcp_jax import problems


def _published() -> bool:
    print(
        f"{'problem':16}{'n':>3}{'starts solved':>15}{'iterations':>12}"
        f"{'evaluations':>13}{'residual':>10}"
    )
    all_solved = True
    for problem in problems.ALL:
        solutions = [gcp.solve(problem.F, problem.G, start) for start in problem.starts]
        solved = sum(bool(solution.success) for solution in solutions)
        all_solved &= solved == len(solutions)
        first = solutions[0]
        print(
            f"{problem.name:16}{first.x.size:3}{f'{solved} of {len(solutions)}':>15}"
            f"{first.iterations:12}{first.evaluations:13}{first.residual:10.1e}",
            flush=True,
        )
    print("Counts and residuals are those of the first start.")
    return all_solved


def _impulse_control(nodes: int) -> bool:
    print(f"\nImpulse control of an exchange rate, on {nodes:,} nodes:", flush=True)
    problem = problems.exchange_rate
    options = gcp.Options(jacobian="sparse")
    solution = gcp.solve(problem.F, problem.G, np.zeros(nodes), options=options)
    band = np.linspace(-2, 2, nodes)[solution.g > solution.f]
    print(solution, f"\n  The bank intervenes outside [{band.min():.2f}, {band.max():.2f}].")
    return bool(solution.success)


def _batch(count: int) -> None:
    print(
        f"\n{count:,} Cournot markets of ten firms with random costs, under jax.vmap:", flush=True
    )
    costs = np.random.default_rng(0).uniform(1, 10, (count, 10))
    solve = jax.vmap(lambda cost: gcp.solve_ncp(problems.nash.F, np.ones(10), args=(cost,)))
    started = time.perf_counter()
    program = jax.jit(solve).lower(costs).compile()
    compiled = time.perf_counter()
    solutions = jax.block_until_ready(program(costs))
    seconds = time.perf_counter() - compiled
    print(solutions)
    print(
        f"  {seconds:.2f} s ({seconds / count * 1e6:.0f} microseconds each), "
        f"after {compiled - started:.1f} s of compilation"
    )


def main() -> int:
    jax.config.update("jax_enable_x64", True)
    print(f"gcp_jax {gcp.__version__}, JAX {jax.__version__} on {jax.default_backend()}, float64")
    print("Each problem compiles first, which takes a few seconds.\n")
    all_solved = _published() & _impulse_control(1001)
    _batch(10_000)
    return 0 if all_solved else 1


if __name__ == "__main__":
    raise SystemExit(main())
