"""Makes a user's `Method` look to the drivers like a built-in one."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from gcp_jax._inputs.pytrees import is_traced
from gcp_jax._judging.progress import Progress, count_step, observe
from gcp_jax._judging.stopping import Aim
from gcp_jax._linalg.control import standard_arithmetic, usually_if
from gcp_jax._linalg.matrix import Linear
from gcp_jax._linalg.vectors import all_finite
from gcp_jax._method import Method
from gcp_jax._paper.problem import Point
from gcp_jax._problem.model import Data
from gcp_jax._problem.task import Task
from gcp_jax._solution import Phase
from gcp_jax._tracing.closures import Program, convert
from gcp_jax._tracing.fingerprints import describe
from gcp_jax._tracing.refusals import check_operations


class Problem(NamedTuple):
    """What a user's method is handed."""

    F: Linear
    G: Linear
    jacobians: Callable[[Array], tuple[Array, Array]]
    lower: Array
    upper: Array

    @classmethod
    def of(cls, task: Task) -> Self:
        def jacobians(x: Array) -> tuple[Array, Array]:
            of_f, of_g = task.jacobians(task.linearize(x))
            of_g = of_g.to_dense() if of_g else jnp.eye(len(x), dtype=x.dtype)
            return of_f.explicit().to_dense(), of_g

        return cls(
            F=lambda x: task.values(x)[0],
            G=lambda x: task.values(x)[1],
            jacobians=jacobians,
            lower=task.lower,
            upper=task.upper,
        )


def traced(method: Method, task: Task) -> tuple[Program, Hashable]:
    """What the method computes now, and the values that it reads. It is checked as F is."""

    def first_step(data: Data) -> Any:
        problem = Problem.of(dataclasses.replace(task, data=data))
        state = jax.tree.map(jnp.asarray, method.init(problem, data.x0))
        return method.step(problem, data.x0, state)

    name = type(method).__name__
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, jax.typeof(a).dtype), task.data)
    with standard_arithmetic():
        program, constants = convert(first_step, shapes)
    check_operations(name, program)
    if is_traced(constants):
        raise TypeError(
            f"{name} uses a traced value, but a method is static, like the other options. "
            "Give it Python numbers, or read the value from the problem that it is handed."
        )
    return program, describe(constants, [])


class Custom(NamedTuple):
    """Its state is the last x, and the method's own."""

    method: Method

    def init(self, task: Task, progress: Progress) -> tuple[Array, Any]:
        return progress.x, self.method.init(Problem.of(task), progress.x)

    def step(self, task: Task, state: tuple, progress: Progress) -> tuple[Any, Progress, Array]:
        like = *state, jnp.array(False)
        propose = lambda: self._like(like, self.method.step(Problem.of(task), *state))  # noqa: E731
        x, own, gives_up = usually_if(progress.running & (progress.evaluations > 0), propose, like)
        aim = Aim.within_data(task)._replace(at_once=max(task.goal, 16 * task.data_epsilon))
        progress, quality = observe(task, progress, Point(x, *task.values(x)), aim=aim)
        progress = count_step(task, progress, quality, all_finite(x), Phase.CUSTOM)
        return (x, own), progress, gives_up | ~all_finite(x)

    def _like(self, like: tuple, result: Any) -> tuple:
        """What `step` returned, in the types that the loop carries; or an error."""

        def outline(leaf: Any) -> str:
            return f"{str(jax.typeof(leaf).dtype).rstrip('0123456789')}{list(jnp.shape(leaf))}"

        result = tuple(result) if isinstance(result, list) else result
        wanted = jax.tree.map(outline, like)
        found = jax.tree.map(outline, result)
        if wanted != found:
            raise ValueError(
                f"{type(self.method).__name__}.step returned {found}, but must return {wanted}: "
                "the next x, a state with the shapes and types of init's, and whether it gives up."
            )
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), result, like)
