"""Projected Gauss-Seidel as a method of your own, with the trust region for what it leaves."""

import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import gcp_jax as gcp


@dataclasses.dataclass(frozen=True)
class GaussSeidel(gcp.Method):
    sweeps: int

    def init(self, problem, x):
        return 0  # the sweeps so far

    def step(self, problem, x, count):
        f, (jacobian, _) = problem.F(x), problem.jacobians(x)

        def update(i, y):  # one row of the linearized problem
            moved = y[i] - (f[i] + jacobian[i] @ (y - x)) / jacobian[i, i]
            return y.at[i].set(jnp.clip(moved, problem.lower[i], problem.upper[i]))

        return jax.lax.fori_loop(0, len(x), update, x), count + 1, count + 1 >= self.sweeps


def solve(stiffness):
    """A chain of springs that lifts off the floor at one end. Stiff ones slow the sweeps down."""
    load = jnp.linspace(-1, 2, 12)
    options = gcp.Options(methods=[GaussSeidel(sweeps=25), "trust_region"], history=True)

    def F(x):
        return x + x**3 - stiffness * jnp.diff(jnp.pad(x, 1), 2) - load

    return gcp.solve_ncp(F, jnp.zeros(12), options=options)


stiffnesses = jnp.array([0.1, 1.0, 10.0, 100.0])
sols = jax.jit(jax.vmap(solve))(stiffnesses)
print(sols)
assert sols.success.all() and sols.method.tolist() == [7, 7, 0, 0]

height = lambda stiffness: solve(stiffness).x.sum()  # noqa: E731
difference = (height(1.02) - height(0.98)) / 0.04
np.testing.assert_allclose(jax.grad(height)(1.0), difference, rtol=1e-2)

figure, axes = plt.subplots(figsize=(7, 2.8), layout="constrained")
for stiffness, residuals in zip(stiffnesses, sols.history.residual, strict=True):
    axes.semilogy(residuals[:35], ".-", label=f"stiffness {stiffness:g}")
axes.axvline(25, color="gray", linestyle=":")
axes.set(xlabel="iteration", ylabel="residual")
axes.legend()
figure.savefig("own_method.png")
