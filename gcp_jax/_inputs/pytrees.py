"""Between the user's pytrees and the flat vectors of the iteration."""

import dataclasses
import itertools
import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

_NO_BOUND = 1e20


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number) or getattr(value, "shape", None) == ()


def is_number_list(value: Any) -> bool:
    return isinstance(value, list) and all(_is_number(v) or is_number_list(v) for v in value)


def is_traced(tree: Any) -> bool:
    if type(tree) is np.ndarray:  # the common case, which a plain call asks about many times
        return False
    return any([isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree)])


def as_array(value: Any, name: str) -> Any:
    """A real array, left with NumPy unless JAX has it already: that spares a dispatch.

    It is then a copy, since its owner may change the original while the solve still runs.
    """
    if not isinstance(value, Array):
        value = float(value) if type(value) is int and abs(value) >= 2**63 else value
        try:
            array = jnp.asarray(value) if is_traced(value) else np.array(value)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from error
        if array.dtype.kind not in "biufc" and not jnp.issubdtype(array.dtype, jnp.floating):
            raise TypeError(
                f"{name} must hold real numbers, not {type(value).__name__}: {value!r}."
            )
        value = array
    if value.dtype.kind == "c":
        raise TypeError(
            f"{name} is complex, and complementarity needs real numbers. "
            "Split it into its real and imaginary parts."
        )
    return value


def as_type(array: Any, dtype: np.dtype) -> Any:
    return array if array.dtype == dtype else array.astype(dtype)


def as_arrays(tree: Any, name: str) -> Any:
    """The same pytree with arrays for leaves. A list of numbers is one array."""
    return jax.tree.map(lambda leaf: as_array(leaf, name), tree, is_leaf=is_number_list)


def batch_length(tree: Any, name: str) -> int:
    """The length that all its arrays share on their first axis."""
    shapes = [leaf.shape for leaf in jax.tree.leaves(tree)]
    if len({shape[:1] for shape in shapes}) != 1 or () in shapes:
        raise ValueError(
            f"{name} must hold arrays with the same length on their first axis, but their shapes "
            f"are {shapes}. Let solve_one close over shared values."
        )
    return shapes[0][0]


def working_dtype(tree: Any, name: str) -> np.dtype:
    """The float type of the arrays in `tree`; JAX's default if it has only integers or literals."""
    typed = (a for a in jax.tree.leaves(tree) if not getattr(a, "weak_type", False))
    dtypes = [a.dtype for a in typed if jnp.issubdtype(getattr(a, "dtype", int), jnp.floating)]
    dtype = max(dtypes, key=lambda dtype: dtype.itemsize, default=np.dtype(float))
    if dtype.itemsize < 4:
        raise TypeError(f"{name} is {dtype}, which is too coarse. Cast it to float32 or float64.")
    return np.dtype(jax.dtypes.canonicalize_dtype(dtype))


def flattened(tree: Any, dtype: np.dtype) -> Array:
    return jnp.asarray(concatenate(jax.tree.leaves(tree), dtype))


def concatenate(leaves: Sequence[Any], dtype: np.dtype) -> Any:
    flat = [as_type(leaf if leaf.ndim == 1 else leaf.reshape(-1), dtype) for leaf in leaves]
    if len(flat) == 1:
        return flat[0]
    if any(isinstance(leaf, Array) for leaf in flat):
        return jnp.concatenate(flat)
    return np.concatenate([np.zeros(0, dtype), *flat])


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure and shapes of a pytree of arrays."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        leaves, treedef = jax.tree.flatten(tree)
        return cls(treedef, tuple(leaf.shape for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def is_array(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.treedef) and len(self.shapes) == 1

    def unflatten(self, vector: Any) -> Any:
        if self.shapes == (vector.shape,):
            return self.treedef.unflatten([vector])
        ends = itertools.accumulate(map(math.prod, self.shapes))
        return self.treedef.unflatten(
            vector[end - math.prod(shape) : end].reshape(shape)
            for end, shape in zip(ends, self.shapes, strict=True)
        )

    def _paths(self) -> list[tuple]:
        placeholder = self.treedef.unflatten(range(len(self.shapes)))
        return [path for path, _ in jax.tree_util.tree_leaves_with_path(placeholder)]

    def pairs_with(self, other: "Layout") -> bool:
        """Whether entries clearly correspond: the same shapes under the same dictionary keys."""
        if self == other:
            return True

        def outline(layout: Layout) -> list[tuple]:
            return [
                (shape or (1,), [key for key in path if isinstance(key, jax.tree_util.DictKey)])
                for shape, path in zip(layout.shapes, layout._paths(), strict=True)
            ]

        return outline(self) == outline(other)

    def labels(self) -> list[str]:
        """The path to each entry of the flat vector, such as "['price'][2]"."""
        return [
            jax.tree_util.keystr(path) + (str(list(position)) if shape else "")
            for path, shape in zip(self._paths(), self.shapes, strict=True)
            for position in np.ndindex(shape)
        ]

    def __str__(self) -> str:
        if self.is_array:
            return f"shape {self.shapes[0]}"
        return "shapes " + ", ".join(
            f"{jax.tree_util.keystr(path)}: {shape}"
            for path, shape in zip(self._paths(), self.shapes, strict=True)
        )


def as_bound(array: Any, dtype: np.dtype, missing: float) -> Any:
    """In the working precision. 1e20 or beyond means none, as in OSQP, Ipopt and MPS files."""
    if isinstance(array, Array) and not is_traced(array) and array.is_fully_addressable:
        array = np.asarray(array)  # which spares three dispatches
    array = array.astype(dtype)
    is_missing = array >= _NO_BOUND if missing > 0 else array <= -_NO_BOUND
    return (jnp if isinstance(array, Array) else np).where(is_missing, dtype.type(missing), array)


def flatten_bound(
    bound: Any, name: str, layout: Layout, dtype: np.dtype, of: str = "G(x), or x if there is no G"
) -> Any:
    """A bound as a scalar or a flat vector. It may be any prefix of G's pytree, and broadcasts."""
    if any(leaf is None for leaf in jax.tree.leaves(bound, is_leaf=lambda leaf: leaf is None)):
        raise TypeError(f"{name} holds None. Write a missing bound as -jnp.inf or jnp.inf.")
    if any(map(callable, jax.tree.leaves(bound))):
        raise TypeError(
            f"{name} holds a function. Only solve and solve_mcp take one, for the whole bound. "
            "In a program or a game, write it as an inequality."
        )
    if _is_number(bound):
        return as_array(bound, name).astype(dtype)
    misfit = f"{name} does not fit {of}, which has {layout}"
    remedy = "Give a scalar, or one bound for each entry; use jax.vmap for a batch of bounds."
    parts: list[Any] = []

    def spread(part: Any, subtree: Any) -> None:
        parts.extend([as_array(part, name)] * len(jax.tree.leaves(subtree)))

    def is_vector(part: Any) -> bool:
        return part is not bound and is_number_list(part)

    if layout.is_array and not isinstance(bound, dict):
        spread(bound, 0)
    else:
        template = layout.treedef.unflatten(range(len(layout.shapes)))
        if isinstance(bound, list | tuple) and type(template) in (list, tuple):
            bound = type(template)(bound)
        try:
            jax.tree.map(spread, bound, template, is_leaf=is_vector)
        except ValueError as error:
            raise ValueError(f"{misfit}: its structure differs. {remedy}") from error
    leaves = []
    for part, shape in zip(parts, layout.shapes, strict=True):
        try:
            leaves.append((jnp if isinstance(part, Array) else np).broadcast_to(part, shape))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{misfit}: it has shape {part.shape}. {remedy}") from error
    return concatenate(leaves, dtype)
