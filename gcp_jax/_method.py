"""The base class of a user's own method."""

import abc
from typing import Any

from jax import Array


class Method(abc.ABC):
    """A method of your own, to list in `Options(methods=...)`: first, last or alone.

    Write it for one instance, on flat vectors, as a frozen dataclass. The library judges each x,
    keeps the best, counts, stops at `max_iterations`, batches and differentiates. So a method
    cannot cause a false success, and need not be differentiable.

    The `problem` that it is handed has `F(x)`, `G(x)`, `lower`, `upper`, and `jacobians(x)`, which
    gives those of F and of G as two n by n arrays. For a program or a game, it is the KKT system.

    Examples:
        >>> import dataclasses, jax.numpy as jnp
        >>> import gcp_jax as gcp
        >>> @dataclasses.dataclass(frozen=True)
        ... class Projection(gcp.Method):
        ...     rate: float
        ...
        ...     def step(self, problem, x, state):
        ...         moved = x - self.rate * problem.F(x)
        ...         return jnp.clip(moved, problem.lower, problem.upper), state, False
        >>> options = gcp.Options(methods=[Projection(0.2)])
        >>> print(f"{gcp.solve_ncp(lambda x: x**2 - 4, 1.0, options=options).x:.3f}")
        2.000
    """

    def init(self, problem: Any, x: Array) -> Any:
        """The first state: by default None.

        Args:
            problem: As the class describes it.
            x: The start, or the best point of the methods before this one.

        Returns:
            Any pytree of arrays and numbers.
        """
        return None

    @abc.abstractmethod
    def step(self, problem: Any, x: Array, state: Any) -> tuple[Array, Any, Any]:
        """Proposes the next point.

        Args:
            problem: As the class describes it.
            x: The point that the last step returned.
            state: As `init` or the last step returned it.

        Returns:
            The next x, the next state, and whether to give up once that x has been judged. To give
            up, or to return an x that is not finite, leaves the instance to the next method.
        """
