"""Branches for one instance, and the marks on them that the drivers read."""

import contextlib
import enum
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Tree = TypeVar("Tree")
USUAL = "usual_work"
RARE = "rare_work"
FROM_USER = "user_function"


class Target(enum.Enum):
    """What a program is compiled for. Only the drivers and the matrices ask."""

    CPU = enum.auto()
    KERNEL = enum.auto()  # a single CPU kernel, where loops are free and libraries out of reach
    ACCELERATOR = enum.auto()  # where each branch is a trip to the host


@contextlib.contextmanager
def standard_arithmetic() -> Iterator[None]:
    """JAX's default promotion, whatever the user has configured, and no TF32 in products."""
    precision = jax.default_matmul_precision("highest")
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"), precision:
        yield


def marked(mark: str, function: Callable) -> Callable:
    """`function`, as one call that a driver can find by its mark. See `_batching/lanes.py`."""

    def call(*arguments: Any) -> Any:
        return function(*arguments)

    call.__name__ = mark
    return jax.jit(call)


def select(choice: Array, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(choice, a, b), if_true, if_false)


def only_if(condition: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    return lax.cond(condition, compute, lambda: otherwise)


def usually_if(condition: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`only_if`, for work that some instance of a large batch always needs."""
    return only_if(condition, marked(USUAL, compute), otherwise)


def rarely_if(condition: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`only_if`, for work that is too costly to do for more instances than need it."""
    return only_if(condition, marked(RARE, compute), otherwise)


def for_each(function: Callable[..., Any], stack: Array, in_turn: bool = False) -> Any:
    """`function` of each entry along the first axis."""
    if len(stack) == 1:
        return jax.tree.map(lambda a: a[None], function(stack[0]))
    return lax.map(function, stack) if in_turn else jax.vmap(function)(stack)
