"""What only values beside x can show of a traced F or G: whether an error is its rounding."""

import jax.numpy as jnp
from jax import Array, lax

from gcp_jax._judging.rows import Rows
from gcp_jax._linalg.control import only_if
from gcp_jax._linalg.vectors import entry, generic, irregular, put
from gcp_jax._paper.problem import Point
from gcp_jax._problem.task import Task
from gcp_jax._tolerances import ROUNDING, SMALL, default_tolerance, epsilon

_TOWARDS_START, _PREVIOUS, _ONE_SIDE, _OTHER_SIDE = range(4)


def examine(
    task: Task,
    point: Point,
    previous: Array,
    rows: list[Rows],
    of_terms: list[Array],
    needed: Array,
) -> tuple[list[Array], Array, Array]:
    """The errors that rounding explains, whether a row of F is flat, and a multiple root's error.

    The first are found only if they are `needed`. They are `of_terms` where F and G are linear.
    """
    x = point.x
    back = SMALL * (1 + jnp.abs(x)) * jnp.where(task.x0 < x, -1, 1) * irregular(x)
    aside = 4 * ROUNDING * epsilon(x) * x * generic(x)
    back, one_side, other_side = (inward(task, x, move) for move in (back, aside, -aside))
    moves = jnp.stack([back, previous - x, one_side, other_side])

    def evaluate(k: Array, changes: list[Array]) -> list[Array]:
        f, g = task.values(x + entry(moves, k))
        return [put(changes[0], f - point.f, k), put(changes[1], g - point.g, k)]

    # The last step serves to find multiple roots, which an affine F does not have.
    always = _PREVIOUS if task.model.is_affine else _ONE_SIDE
    count = jnp.where(needed, jnp.int32(len(moves)), always)
    changes = lax.fori_loop(jnp.int32(0), count, evaluate, [jnp.zeros_like(moves)] * 2)

    def explained(own: Rows, change: Array, if_linear: Array) -> Array:
        # One side is enough, since the other may lie beyond a kink.
        one, other = (_is_linear(own, moves[j], change[j]) for j in (_ONE_SIDE, _OTHER_SIDE))
        is_noise = _is_noise(own, x, moves[_PREVIOUS], change[_PREVIOUS])
        return jnp.where(is_noise, jnp.abs(own.value), jnp.where(one | other, if_linear, 0))

    def all_explained() -> list[Array]:
        traced = len(task.model.functions)
        return [*map(explained, rows[:traced], changes, of_terms), *of_terms[traced:]]

    excused = only_if(needed, all_explained, of_terms)
    is_flat = _is_flat(rows[0], moves[_TOWARDS_START], changes[0][_TOWARDS_START])
    if task.model.is_affine:
        return excused, is_flat, jnp.zeros_like(x)
    return excused, is_flat, _blur(task, x, rows[0], moves[_PREVIOUS], changes[0][_PREVIOUS])


def _blur(task: Task, x: Array, rows: Rows, move: Array, change: Array) -> Array:
    """At a multiple root F bends even over the last, short step, and a few such steps remain."""
    bent_rows = jnp.where(_is_linear(rows, move, change), 0, jnp.ones_like(x))
    is_bent = rows.matrix.T.term_sizes(bent_rows) > 0
    is_short = jnp.abs(move) <= jnp.abs(x - task.x0) / 20
    return jnp.where(is_bent & is_short, 4 * jnp.abs(move), 0)


def inward(task: Task, x: Array, move: Array) -> Array:
    """The move, reversed in the variables that it would take out of their bounds."""
    if not task.g_is_x:
        return move
    is_inside = (x + move >= task.lower) & (x + move <= task.upper)
    return task.clip(x + jnp.where(is_inside, move, -move)) - x


def _is_linear(rows: Rows, move: Array, change: Array) -> Array:
    """Whether a row changes as its slopes predict. Beside a pole it does not."""
    return jnp.abs(change - rows.matrix @ move) <= rows.terms_at(move) / 4


def _is_noise(rows: Rows, x: Array, move: Array, change: Array) -> Array:
    """Whether a value is the rounding of terms that cancel inside F, as in exp(x) - 1.

    No slope shows those. But by the slopes here, the last step should have brought the row to zero,
    and a tiny change of x would undo what is left.
    """
    size = jnp.abs(rows.value)
    predicted = jnp.abs(rows.value + change - rows.matrix @ move)
    predicted += epsilon(x) * (4 * rows.terms_at(move) - rows.terms)
    reach = default_tolerance(x.dtype) * rows.terms_at(1 + jnp.abs(x))
    return (predicted <= SMALL * size) & (size <= reach)


def _is_flat(rows: Rows, move: Array, change: Array) -> Array:
    """Whether a row stays exactly zero where its slopes say that it moves, like 1 + 1/x - 1."""
    should_move = jnp.abs(rows.matrix @ move) > rows.terms_at(move) / 4
    return jnp.any((rows.value == 0) & (change == 0) & should_move)
