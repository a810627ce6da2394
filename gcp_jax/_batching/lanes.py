"""Runs code that is written for one instance on many at once, side by side on a last axis.

That is `jax.vmap`, with two differences. The instances, or lanes, stay on the last axis, so that
vector instructions run across them. And a branch or a library call is skipped in the lanes that do
not need it. A value differs by lane if it has one more axis than the traced program says.
"""

import dataclasses
import math
import operator
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr

from gcp_jax._linalg.control import FROM_USER, RARE, USUAL, Target, select
from gcp_jax._linalg.vectors import entry, put
from gcp_jax._tracing import jaxprs

_LONGEST_UNROLLED = 16  # of loops on an accelerator, where that lets their steps fuse
_NARROW = 4  # columns of a matrix that multiplies like so many vectors
# These act on the axes that they name, whatever follows those.
_ALONG_AXES = {"rev", "squeeze", "concatenate", "split", "stack", "unstack", "argmax", "argmin"}
_ALONG_AXES |= {f"reduce_{name}" for name in ("sum", "max", "min", "and", "or")}
# jaxlib spreads a batched LAPACK call over the thread pool that the call itself runs on, so two at
# once can wait for each other for ever.
LIBRARY = re.compile("lu$|cholesky|qr|geqp3|householder|svd|eig|schur|hessenberg|tri.*(solve|al)")


def in_lanes(function: Callable, target: Target, *arguments: Any) -> Any:
    """`function(*arguments)` in each lane. Every argument and result has the lanes last."""
    leaves = jax.tree.leaves(arguments)
    one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), arguments)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
    if target is Target.ACCELERATOR:  # or XLA spends seconds computing with them ahead of time
        closed = ClosedJaxpr(closed.jaxpr, lax.optimization_barrier(closed.consts))
    lanes = _Lanes(leaves[0].shape[-1], target, jnp.array(True))
    return jax.tree.unflatten(jax.tree.structure(shapes), lanes.run_widened(closed, leaves))


@dataclasses.dataclass(frozen=True)
class _Lanes:
    count: int
    target: Target
    active: Array  # the lanes whose results matter

    def widened(self, a: Any, aval: Any, shape: tuple | None = None) -> Array:
        """With the lanes, and broadcast to any `shape`."""
        shape = (*(aval.shape if shape is None else shape), self.count)
        axes = (*range(aval.ndim), len(shape) - 1)[: np.ndim(a)]
        return lax.broadcast_in_dim(a, shape, axes)

    def run(self, program: Any, inputs: Sequence) -> list:
        return jaxprs.walk(program, inputs, self.apply)

    def run_widened(self, program: Any, inputs: Sequence) -> list:
        return list(map(self.widened, self.run(program, inputs), program.out_avals))

    def apply(self, eqn: Any, *operands: Any) -> Sequence:
        name = eqn.primitive.name
        params = eqn.params
        avals = [a.aval for a in eqn.invars]
        varies = [np.ndim(a) > aval.ndim for a, aval in zip(operands, avals, strict=True)]
        if not any(varies):
            return jaxprs.bind(eqn, *operands)
        is_special = params.get("branches_platforms") or jaxprs.is_mapped_loop(eqn)
        if name in jaxprs.BRANCHING and not is_special:
            return getattr(self, f"_{name}")(eqn, *operands)
        if name == "jit" and params["name"] not in (RARE, FROM_USER):
            return self.run(params["jaxpr"], operands)
        if name == "custom_jvp_call":
            return self.run(params["call_jaxpr"], operands)
        if name == "optimization_barrier":
            return lax.optimization_barrier(operands)
        if results := self._with_last_axis(eqn, operands, varies):
            return results
        # Whatever is left, the user's F included, goes to `vmap`, or lane by lane.
        calls_library = any(LIBRARY.search(inner.primitive.name) for inner in jaxprs.within(eqn))
        if params.get("name") == RARE or calls_library and self.target is not Target.ACCELERATOR:
            return self._in_turn(eqn, operands, varies)
        axes = [-1 if flag else None for flag in varies]
        return jax.vmap(partial(jaxprs.bind, eqn), axes, out_axes=-1)(*operands)

    def _with_last_axis(self, eqn: Any, operands: Sequence, varies: list[bool]) -> list | None:
        """The rules for operations that `vmap` would give a first axis, and so transposes."""
        name = eqn.primitive.name
        params = eqn.params
        avals = [a.aval for a in eqn.invars]
        a = operands[0]
        shape = (*eqn.outvars[0].aval.shape, self.count) if eqn.outvars else ()
        if name in jaxprs.ELEMENTWISE or name in _ALONG_AXES:
            widened = partial(self.widened, shape=None if name in _ALONG_AXES else shape[:-1])
            return jax.tree.leaves(eqn.primitive.bind(*map(widened, operands, avals), **params))
        if name == "broadcast_in_dim":
            axes = *params["broadcast_dimensions"], len(shape) - 1
            return [lax.broadcast_in_dim(a, shape, axes)]
        if name == "reshape" and params["dimensions"] is None:
            return [a.reshape(shape)]
        if name == "transpose":
            return [a.transpose(*params["permutation"], -1)]
        if name == "dot_general":
            shares_matrix = any(t.ndim > 1 for t, v in zip(avals, varies, strict=True) if not v)
            return self._product(eqn, list(map(self.widened, operands, avals)), shares_matrix)
        if name == "dynamic_slice" and not any(varies[1:]):
            starts = *operands[1:], 0 * operands[1]
            return [lax.dynamic_slice(a, starts, shape, allow_negative_indices=False)]
        if name == "dynamic_update_slice":
            return _updated(*map(self.widened, operands[:2], avals), *operands[2:])
        return None

    def _product(self, eqn: Any, operands: list[Array], shares_matrix: bool) -> list | None:
        """As a sum of products, unless it is large enough to be worth a matrix product."""
        contracted, batched = eqn.params["dimension_numbers"]
        if batched[0] or len(contracted[0]) != 1:
            return None
        a, b = map(jnp.moveaxis, operands, contracted, (-2, -2))
        is_narrow = min(math.prod(a.shape[:-2]), math.prod(b.shape[:-2])) <= _NARROW
        if self.target is Target.KERNEL or (is_narrow and not shares_matrix):
            a = a.reshape(a.shape[:-2] + (1,) * (b.ndim - 2) + a.shape[-2:])
            return [(a * b).sum(-2).astype(eqn.outvars[0].aval.dtype)]
        return None

    def _in_turn(self, eqn: Any, operands: Sequence, varies: list[bool]) -> list:
        is_active = jnp.broadcast_to(self.active, self.count)
        queue = jnp.argsort(~is_active)

        def visit(turn: Array, results: list) -> list:
            lane = entry(queue, turn)
            own = (entry(a, lane, -1) if v else a for a, v in zip(operands, varies, strict=True))
            return list(map(partial(put, k=lane, axis=-1), results, jaxprs.bind(eqn, *own)))

        return lax.fori_loop(0, is_active.sum(), visit, self._blank(eqn))

    def _blank(self, eqn: Any) -> list:
        return [jnp.zeros((*var.aval.shape, self.count), var.aval.dtype) for var in eqn.outvars]

    def _cond(self, eqn: Any, index: Array, *operands: Any) -> list:
        branches = eqn.params["branches"]
        results = None
        if not np.ndim(index):
            return lax.switch(index, [partial(self.run_widened, b, operands) for b in branches])
        for number, branch in enumerate(branches):
            lanes = dataclasses.replace(self, active=self.active & (index == number))

            def run(before: list | None, lanes: _Lanes = lanes, branch: Any = branch) -> list:
                own = lanes.run_widened(branch, operands)
                return own if before is None else select(lanes.active, own, before)

            is_usual = any(inner.params.get("name") == USUAL for inner in branch.eqns)
            if not branch.eqns or is_usual and self.target is Target.ACCELERATOR:
                results = run(results)
            else:
                before = results or self._blank(eqn)
                results = lax.cond(lanes.active.any(), run, lambda same: same, before)
        return cast(list, results)

    def _state(self, body: Any, constants: list, state: list, xs: list) -> Callable[[list], list]:
        """What widens those parts of a loop's state that differ by lane, or will come to."""
        ranks = [*map(np.ndim, constants + state), *(np.ndim(x) - 1 for x in xs)]
        varies = np.array(ranks, int) > [aval.ndim for aval in body.in_avals]
        own = varies[len(constants) :][: len(state)]
        for _ in state:
            reached = jaxprs.reached(body, varies)[: len(state)]
            if not np.any(reached > own):
                break
            own |= reached
        widen = lambda a, flag, aval: self.widened(a, aval) if flag else a  # noqa: E731
        return lambda new: list(map(widen, new, own, body.out_avals))

    def _scan(self, eqn: Any, *operands: Any) -> list:
        constants, state, xs = jaxprs.scan_parts(eqn, operands)
        body = eqn.params["jaxpr"]
        typed = self._state(body, constants, state, xs)

        def step(state: list, x: list) -> tuple[list, list]:
            results = self.run(body, [*constants, *state, *x])
            return typed(results[: len(state)]), results[len(state) :]

        length = eqn.params["length"]
        reverse = eqn.params["reverse"]
        is_flat = not any(e.primitive.name in ("while", "cond") for e in jaxprs.operations(body))
        unroll = is_flat and self.target is Target.ACCELERATOR and length <= _LONGEST_UNROLLED
        return operator.add(*lax.scan(step, typed(state), xs, length, reverse, unroll))

    def _while(self, eqn: Any, *operands: Any) -> list:
        """A lane's results are those of its last pass. Lanes at work share any counter."""
        of_test, of_body, state = jaxprs.while_parts(eqn, operands)
        test = eqn.params["cond_jaxpr"]
        body = eqn.params["body_jaxpr"]
        typed = self._state(body, of_body, state, [])
        state = typed(state)
        avals = body.out_avals
        goes_on = jnp.asarray(self.run(test, [*of_test, *state])[0])
        shared = [k for k, a in enumerate(state) if not goes_on.ndim or np.ndim(a) == avals[k].ndim]

        def step(carry: tuple) -> tuple:
            goes_on, common, last = carry
            lanes = dataclasses.replace(self, active=self.active & goes_on)
            current = [common[k] if k in common else last[k] for k in range(len(state))]
            new = typed(lanes.run(body, [*of_body, *current]))
            goes_on &= self.run(test, [*of_test, *new])[0]
            last = last and select(lanes.active, list(map(self.widened, new, avals)), last)
            return goes_on, {k: new[k] for k in shared}, last

        last = list(map(self.widened, state, avals)) if goes_on.ndim else []
        start = goes_on, {k: state[k] for k in shared}, last
        _, common, last = lax.while_loop(lambda c: jnp.any(self.active & c[0]), step, start)
        return last or list(common.values())


def _updated(array: Array, part: Array, *starts: Array) -> list | None:
    """With a start that differs by lane, a mask serves in place of a scatter."""
    if not any(map(np.ndim, starts)):
        starts = *starts, 0 * starts[0]
        return [lax.dynamic_update_slice(array, part, starts, allow_negative_indices=False)]
    axes = [k for k, size in enumerate(part.shape) if size != array.shape[k]]
    if not axes:
        return [part]
    if len(axes) > 1 or part.shape[axes[0]] != 1:
        return None
    places = lax.broadcasted_iota(starts[0].dtype, array.shape, axes[0])
    return [jnp.where(places == starts[axes[0]].clip(0, array.shape[axes[0]] - 1), part, array)]
