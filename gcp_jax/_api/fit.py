"""Calibration of a model's parameters to observed equilibria."""

import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

from gcp_jax._autodiff.masking import harmless
from gcp_jax._boundary.pytrees import as_arrays
from gcp_jax._solution import Solution

if TYPE_CHECKING:
    import optax


class FitResult(NamedTuple):
    """What `fit` returns. The arrays have one entry for each step, taken before its update.

    Attributes:
        params: The parameters after the last step.
        solutions: The batch of solutions at those parameters.
        losses: The mean loss over the solved instances; infinite if there were none.
        failures: How many instances were not solved, and so left out.
        iterations: The solver's iterations, summed over the instances.
    """

    params: Any
    solutions: Solution
    losses: np.ndarray
    failures: np.ndarray
    iterations: np.ndarray


def _squared_error(solution: Solution, observed: Any) -> Array:
    if jax.tree.map(jnp.shape, solution.x) != jax.tree.map(jnp.shape, observed):
        raise ValueError(
            f"One observation has shape {jax.tree.map(jnp.shape, observed)}, but x has shape "
            f"{jax.tree.map(jnp.shape, solution.x)}. Pass loss=... to compare anything else."
        )
    squares = jax.tree.map(lambda x, seen: jnp.sum((x - seen) ** 2), solution.x, observed)
    return jnp.sum(jnp.stack(jax.tree.leaves(squares)))


def fit(
    solve_one: Callable[[Any, Any, Any], Solution],
    params: Any,
    inputs: Any,
    observed: Any,
    *,
    x0: Any,
    optimizer: "optax.GradientTransformation",
    steps: int,
    loss: Callable[[Solution, Any], Array] = _squared_error,
    warm_start: bool = True,
    progress: bool = False,
) -> FitResult:
    """Minimizes the mean of `loss(solve_one(params, x0, input), observation)` over a batch.

    Every instance starts from its last solution. One that fails is left out of that step's loss,
    is counted, and starts from `x0` next time.

    Args:
        solve_one: `solve_one(params, x0, input)` solves one instance from the start it is given.
        params: The first guess: any pytree of floats.
        inputs: What differs between instances, with the instance on the first axis. May be None.
        observed: The observations, likewise.
        x0: The first start, of one instance; all share it.
        optimizer: Any optax optimizer, those with a line search included.
        steps: The number of updates.
        loss: The loss of one instance. By default ‖solution.x - observation‖².
        warm_start: False starts every solve from `x0`.
        progress: Draw a progress bar on standard error.

    Example:
        >>> import jax.numpy as jnp, optax
        >>> import gcp_jax as gcp
        >>> solve_one = lambda a, x0, b: gcp.solve_ncp(lambda x: a * x - b, x0)
        >>> b = jnp.array([1.0, 2.0, 4.0])
        >>> result = gcp.fit(solve_one, 1.0, b, b / 2, x0=0.0, optimizer=optax.lbfgs(), steps=15)
        >>> print(f"{result.params:.3f}")
        2.000
    """
    import optax  # takes a second, which `import gcp_jax` should not

    inputs, observed = as_arrays(inputs, "inputs"), as_arrays(observed, "observed")
    count = _check(optimizer, steps, (inputs, observed))
    optimizer = optax.with_extra_args_support(optimizer)
    params = jax.tree.map(_as_float, as_arrays(params, "params"))
    cold = jax.tree.map(_as_float, as_arrays(x0, "x0"))
    solve_all = jax.vmap(solve_one, in_axes=(None, 0, 0))

    def loss_if_solved(solution: Solution, observation: Any) -> Array:
        solved = solution.success
        safe = jax.tree.map(lambda leaf: harmless(solved, leaf), (solution, observation))
        return jnp.where(solved, loss(*safe), 0)

    def next_start(solution: Solution) -> Any:
        is_warm = solution.success & warm_start
        return jax.tree.map(lambda x, first: jnp.where(is_warm, x, first), solution.x, cold)

    @jax.jit
    def update(params: Any, state: Any, starts: Any, inputs: Any, observed: Any) -> tuple:
        def objective(params: Any) -> tuple[Array, Solution]:
            solutions = solve_all(params, starts, inputs)
            solved = jnp.sum(solutions.success)
            total = jnp.sum(jax.vmap(loss_if_solved)(solutions, observed))
            mean = total / jnp.maximum(solved, 1).astype(total.dtype)
            return jnp.where(solved > 0, mean, jnp.inf), solutions

        (value, solutions), grad = jax.value_and_grad(objective, has_aux=True)(params)
        change, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=lambda p: objective(p)[0]
        )
        record = value, jnp.sum(~solutions.success), jnp.sum(solutions.iterations)
        return optax.apply_updates(params, change), state, jax.vmap(next_start)(solutions), record

    starts = jax.tree.map(lambda first: jnp.broadcast_to(first, (count, *first.shape)), cold)
    # Weak types in an optimizer's first state would cost a second compilation.
    state = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), optimizer.init(params))
    records = []
    with tqdm(desc="fit", total=steps, disable=not progress) as bar:
        for _ in range(steps):
            params, state, starts, record = update(params, state, starts, inputs, observed)
            records.append(jax.device_get(record))
            bar.set_postfix_str(f"loss {records[-1][0]:.3e}, {records[-1][1]} failed", False)
            bar.update()
    solutions = jax.jit(solve_all)(params, starts, inputs)
    return FitResult(params, solutions, *map(np.array, zip(*records, strict=True)))


def _as_float(leaf: Any) -> Array:
    leaf = jnp.asarray(leaf)
    return leaf.astype(leaf.dtype if jnp.issubdtype(leaf.dtype, jnp.floating) else float)


def _check(optimizer: Any, steps: Any, batches: Any) -> int:
    """The number of instances."""
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError("optimizer must be an optax optimizer, such as optax.adam(1e-2).")
    if not isinstance(steps, numbers.Integral) or steps < 1:
        raise ValueError(f"steps must be a positive integer, not {steps!r}.")
    shapes = [leaf.shape for leaf in jax.tree.leaves(batches)]
    if len({shape[:1] for shape in shapes}) != 1 or () in shapes:
        raise ValueError(
            f"inputs and observed need one entry for each instance on their first axis, but their "
            f"shapes are {shapes}. Let solve_one close over shared values."
        )
    return shapes[0][0]
