"""An interior-point method, for the LPs, QPs and other monotone problems on which Φ is flat.

A step factorizes one matrix ∇Fᵀ + D ∇Gᵀ, and D says what kind of step it is. An opening one has
D = I, and measures how large a start must be. Central ones follow `central_path`. A finishing one
holds the bounds that the path has picked, so that the answer lies on them exactly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gcp_jax._boundary.model import Model
from gcp_jax._linalg.lanes import all_finite, dot, max_norm, positive_or_one, select, where_needed
from gcp_jax._linalg.matrix import Jacobians
from gcp_jax._method.problem import Point
from gcp_jax._method.reformulation import Slacks, on_bounds, residual
from gcp_jax._options import Options
from gcp_jax._solution import Phase, Status
from gcp_jax._stages import central_path, farkas, frames, orientation
from gcp_jax._stages.bookkeeping import (
    RUNNING,
    Progress,
    Quality,
    count_step,
    observe,
    starting_point,
)
from gcp_jax._stages.central_path import Iterate, Path
from gcp_jax._stages.frames import Frame, Framed
from gcp_jax._stages.stage import Task

_OPENING, _CENTRAL, _FINISHING, _SPENT = range(4)
_RIPE = 1e-4  # the fall in the path's error after which finishing is first tried
_PROGRESS = 0.9  # the fall in that error that counts as progress
_RIPER = 0.1  # the further fall before finishing is tried again
_FINISHING_STEPS = 2
_CORRECTORS = 4  # Gondzio's, at most; they rely on the linearization
_BACKTRACK = 0.3  # of a step to where F is not finite
# The least slack and the product s z of the first and second starts, for a Newton step of size 1.
# An affine path stalls if it starts too small. A curved F is best not left far behind.
_AFFINE_STARTS, _CURVED_STARTS = ((1, 1), (1e3, 1e6)), ((0.1, 0.1), (0.01, 0.001))
_RIDGES = {"float64": (1e-10, 1e-14), "float32": (1e-6, 1e-6)}  # the first, and the least
_BINDING = 1e-3  # the share of the path's error that the ridge may leave
_NEUTRAL = 0.1  # how far inside its bounds the second path opens


class _Watch(NamedTuple):
    target: Array  # the path's error that would be progress
    strikes: Array  # steps since the last progress
    ripe: Array  # the error below which finishing is tried
    finishes: Array  # finishing steps from the current iterate
    ridge: Array


class State(NamedTuple):
    kind: Array  # of the trial point
    trial: Array
    frame: Frame
    base: Iterate  # the current iterate is base + change
    change: Iterate
    watch: _Watch
    is_second: Array  # whether this path is the one from the neutral start

    @property
    def is_active(self) -> Array:
        return self.kind != _SPENT

    @property
    def iterate(self) -> Iterate:
        return jax.tree.map(jnp.add, self.base, self.change)


def applies(model: Model, options: Options) -> bool:
    return options.interior and model.jacobian != "matrix-free"


def init(task: Task, progress: Progress) -> State:
    x, count = starting_point(task), jnp.zeros_like(progress.iterations)
    pairs = jnp.ones((1 if task.data.upper is None else 2, *x.shape), x.dtype)
    blank, watch = Iterate(x, pairs, pairs), _fresh_watch(x[0], count)
    return State(count + _OPENING, x, frames.identity(x), blank, blank, watch, count > 0)


def step(task: Task, state: State, progress: Progress) -> tuple[State, Progress]:
    point, opening, central = task.linearize(state.trial), *(state.kind == k for k in range(2))
    # A central point is off its bounds, so it may be kept as a success but cannot end the solve.
    # An F so ill-conditioned that the ridge had to give way passes `tol` far from its root.
    is_strict = ~opening & (state.watch.ridge < _RIDGES[point.x.dtype.name][0])
    progress, quality = observe(task, progress, point, ~central, is_strict)
    is_step = ~opening & (quality.residual < jnp.inf)
    progress = count_step(task, progress, quality, is_step, Phase.INTERIOR)

    plain = task.jacobians(point)
    frame = where_needed(opening, lambda: _new_frame(task, point, plain, opening), state.frame)
    framed = Framed(task, frame, plain)
    slacks, at = framed.slacks(point), state.iterate
    watch, finishes, advances = _judge(task, state, slacks, progress, quality)
    needed = progress.running & (opening | finishes | advances)

    held = _held(slacks, at, finishes, by_path=central)
    system = central_path.System(
        Path.of(slacks), framed.jacobians(), at, held, opening, advances, watch.ridge
    )
    change, dg, verdict = where_needed(
        needed,
        lambda: _solve(task, frame, system, needed, is_suspect=watch.strikes > 0),
        (state.change, point.x, jnp.full_like(state.kind, RUNNING)),
    )
    progress = progress.stop(verdict != RUNNING, verdict)

    state = state._replace(
        kind=jnp.where(finishes, _FINISHING, _CENTRAL).astype(jnp.int32), frame=frame, watch=watch
    )
    shorter = jax.tree.map(lambda a: _BACKTRACK * a, state.change)
    state = state._replace(change=select(central & ~finishes & ~advances, shorter, state.change))
    state = select(advances, state._replace(base=at, change=change), state)
    state = select(opening, _opened(framed, state, point, dg), state)
    trial = jnp.where(finishes, _finished(task, point.x + change.x, held), state.iterate.x)
    state = _go_on(task, state, trial, is_lost=opening & (quality.residual == jnp.inf))
    return state, progress.stop(~state.is_active & (progress.distance <= 1), Status.SUCCESS)


def _new_frame(task: Task, point: Point, plain: Jacobians, needed: Array) -> Frame:
    frame = frames.equilibrated(frames.identity(point.x), plain)
    return frame._replace(f_scale=frame.f_scale * orientation.signs(task, plain, needed))


def _fresh_watch(size: Array, zero: Array) -> _Watch:
    target, ridge = (jnp.full_like(size, a) for a in (jnp.inf, _RIDGES[size.dtype.name][0]))
    return _Watch(target, zero, _RIPE * size, zero, ridge)


def _patience(task: Task) -> int:
    """How many steps may pass without progress. Large problems have long, slow stretches."""
    return min(30, (10 if task.model.is_affine else 2) + round(task.model.size**0.5))


def _judge(
    task: Task, state: State, slacks: Slacks, progress: Progress, quality: Quality
) -> tuple[_Watch, Array, Array]:
    """The new watch, and whether to take a finishing step from here or a central one."""
    patience, watch, central = _patience(task), state.watch, state.kind == _CENTRAL
    error = Path.of(slacks).error(state.iterate)
    is_new = central & (watch.finishes == 0) & (error < jnp.inf)
    improved = is_new & (error < watch.target)
    strikes = jnp.where(improved, 0, watch.strikes + (central & (watch.finishes == 0)))
    ripe = jnp.where(quality.distance < jnp.inf, watch.ripe / _RIPER**2, watch.ripe)
    is_ripe = is_new & ((error < ripe) | (strikes == patience) & task.model.is_affine)
    is_gaining = (state.kind == _FINISHING) & (quality.merit <= progress.merit)
    finishes = is_ripe | is_gaining & (watch.finishes < _FINISHING_STEPS)
    watch = _Watch(
        jnp.where(improved, _PROGRESS * error, watch.target),
        strikes,
        jnp.where(is_ripe, _RIPER * jnp.minimum(error, watch.ripe), watch.ripe),
        jnp.where(central & ~finishes, 0, watch.finishes + finishes),
        jnp.where(is_new, _ridge(state, slacks, error), watch.ridge)
        if task.model.is_affine
        else watch.ridge,
    )
    return watch, finishes, central & ~finishes & (error < jnp.inf)


def _ridge(state: State, slacks: Slacks, error: Array) -> Array:
    """A lighter one, if it left over much of the path's error or of the residual."""
    ridge = state.watch.ridge
    left = ridge * max_norm(state.change.x / state.frame.step_scale)
    is_binding = left > jnp.minimum(_BINDING * error, residual(slacks) / 10)
    return jnp.where(is_binding, jnp.maximum(ridge / 100, _RIDGES[error.dtype.name][1]), ridge)


def _held(slacks: Slacks, at: Iterate, finishes: Array, by_path: Array) -> tuple[Array, Array]:
    """The rows that a step holds at their lower bounds, and at their upper ones."""
    is_near = at.s < at.z
    near_lower = is_near[0] & (at.s[0] <= at.s[-1])
    lower, upper = select(by_path, (near_lower, is_near[-1] & ~near_lower), on_bounds(slacks))
    fixed = Path.of(slacks).fixed
    return finishes & lower | fixed, finishes & upper & ~fixed


def _solve(
    task: Task, frame: Frame, system: central_path.System, needed: Array, is_suspect: Array
) -> tuple[Iterate, Array, Array]:
    """The step, with x in the user's units; its change of G; and any status that it proves."""
    change, dg, escape = system.solve(needed, _CORRECTORS if task.model.is_affine else 0)
    verdict = jnp.full(needed.shape, RUNNING, jnp.int32)
    if task.g_is_x and task.model.is_affine:
        verdict = where_needed(
            needed & is_suspect,
            lambda: farkas.verdict(task, frame.f_scale * escape(farkas.cleaned)),
            verdict,
        )
    return change._replace(x=frame.step_scale * change.x), dg, verdict


def _opened(framed: Framed, state: State, point: Point, dg: Array) -> State:
    """A centred start beside the point, as large as the opening step `dg` says the answer is."""
    # A step longer than F itself comes from an F that is not monotone, and says nothing.
    task, f = framed.task, framed.slacks(point).f
    size = positive_or_one(jnp.fmin(max_norm(dg), jnp.sqrt(dot(f, f))))
    first, second = _AFFINE_STARTS if task.model.is_affine else _CURVED_STARTS
    push, gap = select(state.is_second, *((a * size, b * size**2) for a, b in (second, first)))
    if task.g_is_x:
        margin = jnp.minimum(push * framed.frame.step_scale, (task.upper - task.lower) / 2)
        x = jnp.clip(point.x, task.lower + margin, task.upper - margin)
        point, push = point._replace(x=x, g=x), jnp.zeros_like(push)
    path = Path.of(framed.slacks(point))
    s = jnp.where(path.is_bounded, jnp.maximum(path.gaps, push), 1)
    start, count = Iterate(point.x, s, jnp.where(path.is_bounded, gap / s, 0)), 0 * state.kind
    watch = _fresh_watch(size, count)
    return state._replace(base=start, change=jax.tree.map(jnp.zeros_like, start), watch=watch)


def _finished(task: Task, x: Array, held: tuple[Array, Array]) -> Array:
    return jnp.where(held[0], task.lower, jnp.where(held[1], task.upper, x)) if task.g_is_x else x


def _go_on(task: Task, state: State, trial: Array, is_lost: Array) -> State:
    """Sets the trial point. If the path from x0 has failed, another one opens.

    That one starts near the origin, since a far start may lie where F is all but flat.
    """
    is_lost |= ~all_finite(trial) & (state.kind == _CENTRAL)
    has_failed = is_lost | (state.watch.strikes > _patience(task))
    reopens = has_failed & ~state.is_second & (task.g_is_x or task.model.is_affine)
    trial = jnp.where(all_finite(trial), trial, task.x0)
    trial = jnp.where(reopens, task.x0, trial)
    if task.g_is_x:
        margin = jnp.minimum(_NEUTRAL, (task.upper - task.lower) / 2)
        neutral = jnp.clip(jnp.zeros_like(trial), task.lower + margin, task.upper - margin)
        trial = jnp.where(reopens, neutral, jnp.clip(trial, task.lower, task.upper))
    kind = jnp.where(reopens, _OPENING, jnp.where(has_failed, _SPENT, state.kind))
    return state._replace(kind=kind, trial=trial, is_second=state.is_second | reopens)
