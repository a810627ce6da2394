"""Calibration of a model's parameters to observed equilibria."""

import dataclasses
import numbers
import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from tqdm import tqdm

from gcp_jax._autodiff.masking import from_solved
from gcp_jax._batching import host_driven
from gcp_jax._inputs.pytrees import as_arrays, batch_length
from gcp_jax._linalg.control import select
from gcp_jax._solution import Solution

if TYPE_CHECKING:
    import optax


_HALVINGS = 12


class FitResult(NamedTuple):
    """What `fit` returns. The arrays have one entry for each step, taken before its update.

    Attributes:
        params: The parameters after the last step.
        solutions: The batch of solutions at those parameters.
        losses: The mean loss over the solved instances; infinite if there were none.
        failures: How many instances were left out.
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

    Every instance starts from its last solution. One that fails, or has no derivative, is left out
    of that step's loss and counted, with one RuntimeWarning at the end. A step that would make a
    solved instance fail is shortened, so the loss cannot fall by losing instances.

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

    Returns:
        A named tuple. `params` and `solutions` are those after the last step. `losses`, `failures`
        and `iterations` have an entry for each step, taken before its update.

    Examples:
        >>> import jax.numpy as jnp, optax
        >>> import gcp_jax as gcp
        >>> solve_one = lambda a, x0, b: gcp.solve_ncp(lambda x: a * x - b, x0)
        >>> b = jnp.array([1.0, 2.0, 4.0])
        >>> result = gcp.fit(solve_one, 1.0, b, b / 2, x0=0.0, optimizer=optax.lbfgs(), steps=15)
        >>> print(f"{result.params:.3f}")
        2.000
    """
    import optax  # takes a second, which `import gcp_jax` should not

    inputs = as_arrays(inputs, "inputs")
    observed = as_arrays(observed, "observed")
    count = _check(optimizer, steps, (inputs, observed))
    optimizer = optax.with_extra_args_support(optimizer)
    params = jax.tree.map(_as_float, as_arrays(params, "params"))
    cold = jax.tree.map(_as_float, as_arrays(x0, "x0"))
    trainer = _Trainer(solve_one, loss, optimizer, cold, warm_start)
    update = host_driven.jit(trainer.update)
    has_gradient = jax.jit(trainer.has_gradient)

    def visit(point: _Point) -> _Visit:
        seen = update(point, None, inputs, observed)
        if not seen.has_gradient:
            seen = update(point, has_gradient(point, inputs, observed), inputs, observed)
        return seen

    starts = jax.tree.map(lambda first: jnp.broadcast_to(first, (count, *first.shape)), cold)
    # Weak types in an optimizer's first state would cost a second compilation.
    state = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), optimizer.init(params))
    seen = visit(_Point(params, state, starts))
    records = []
    with tqdm(desc="fit", total=steps, disable=not progress) as bar:
        for _ in range(steps):
            records.append(jax.device_get(seen.record))
            seen = _advance(visit, seen)
            bar.set_postfix_str(f"loss {records[-1][0]:.3e}, {records[-1][1]} failed", False)
            bar.update()
    result = FitResult(seen.params, seen.solutions, *map(np.array, zip(*records, strict=True)))
    if result.failures.any():
        warnings.warn(
            f"fit left out up to {result.failures.max():,} of {count:,} instances, which failed or "
            f"had no derivative, in {np.count_nonzero(result.failures):,} of {steps:,} steps. See "
            "the result's `failures` and `solutions`.",
            RuntimeWarning,
            stacklevel=2,
        )
    return result


class _Point(NamedTuple):
    params: Any
    state: Any  # the optimizer's
    starts: Any


class _Visit(NamedTuple):
    params: Any
    solutions: Solution
    record: tuple[Array, Array, Array]
    has_gradient: Array
    proposal: _Point


def _advance(visit: Callable[[_Point], _Visit], last: _Visit) -> _Visit:
    """Takes the proposed step, shortened until every instance that was solved still is."""
    point = last.proposal
    solved = np.asarray(last.solutions.success)
    for _ in range(_HALVINGS):
        seen = visit(point)
        if np.asarray(seen.solutions.success)[solved].all():
            return seen
        halfway = jax.tree.map(lambda a, b: (a + b) / 2, last.params, point.params)
        point = point._replace(params=halfway)
    return visit(point._replace(params=last.params))


@dataclasses.dataclass(frozen=True, eq=False)
class _Trainer:
    solve_one: Callable[[Any, Any, Any], Solution]
    loss: Callable[[Solution, Any], Array]
    optimizer: Any
    cold: Any
    warm_start: bool

    def _instance(
        self, params: Any, start: Any, input_: Any, observation: Any, counts: Array | None
    ) -> tuple[Array, Solution]:
        """The loss of one instance; zero, with no derivative, if it fails or does not count."""
        if counts is not None:
            params = select(counts, params, lax.stop_gradient(params))
        solution = self.solve_one(params, start, input_)
        counts = solution.success if counts is None else counts & solution.success
        safe = jax.tree.map(lambda leaf: from_solved(counts, leaf), (solution, observation))
        return jnp.where(counts, self.loss(*safe), 0), solution

    def has_gradient(self, point: _Point, inputs: Any, observed: Any) -> Array:
        """For each instance, whether its own gradient is finite."""
        slope = partial(jax.grad(self._instance, has_aux=True), point.params)
        instances = point.starts, inputs, observed
        return lax.map(lambda instance: _is_finite(slope(*instance, None)[0]), instances)

    def update(self, point: _Point, usable: Array | None, inputs: Any, observed: Any) -> _Visit:
        import optax

        def evaluate(params: Any) -> tuple[Array, Solution]:
            every = jax.vmap(self._instance, in_axes=(None, 0, 0, 0, 0))
            return every(params, point.starts, inputs, observed, usable)

        @partial(jax.value_and_grad, has_aux=True)
        def objective(params: Any) -> tuple[Array, tuple[Solution, Array]]:
            losses, solutions = evaluate(params)
            counted = solutions.success if usable is None else solutions.success & usable
            return _mean(losses, counted), (solutions, counted)

        (value, (solutions, counted)), grad = objective(point.params)

        def along_line(params: Any) -> Array:
            """A line search compares the same instances, and may not lose one."""
            losses, trial = evaluate(params)
            return jnp.where(jnp.any(counted & ~trial.success), jnp.inf, _mean(losses, counted))

        change, state = self.optimizer.update(
            grad, point.state, point.params, value=value, grad=grad, value_fn=along_line
        )
        starts = jax.vmap(self._next_start)(solutions)
        proposal = _Point(optax.apply_updates(point.params, change), state, starts)
        record = value, jnp.sum(~counted), jnp.sum(solutions.iterations)
        return _Visit(point.params, solutions, record, _is_finite(grad), proposal)

    def _next_start(self, solution: Solution) -> Any:
        is_warm = solution.success & self.warm_start
        return jax.tree.map(lambda x, first: jnp.where(is_warm, x, first), solution.x, self.cold)


def _mean(losses: Array, counted: Array) -> Array:
    return jnp.where(counted.any(), jnp.mean(losses, where=counted | ~counted.any()), jnp.inf)


def _is_finite(tree: Any) -> Array:
    return jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]))


def _as_float(leaf: Any) -> Array:
    leaf = jnp.asarray(leaf)
    return leaf.astype(leaf.dtype if jnp.issubdtype(leaf.dtype, jnp.floating) else float)


def _check(optimizer: Any, steps: Any, batches: Any) -> int:
    """The number of instances."""
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError("optimizer must be an optax optimizer, such as optax.adam(1e-2).")
    if not isinstance(steps, numbers.Integral) or steps < 1:
        raise ValueError(f"steps must be a positive integer, not {steps!r}.")
    return batch_length(batches, "inputs and observed")
