"""Calls a user's F or G on a flat vector, and explains what is wrong with it."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gcp_jax._inputs.pytrees import Layout, as_array, as_arrays, flattened, is_number_list

_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class FlatFunction:
    """`function(x, *args)` from and to flat vectors. A call sets `layout` to that of the result."""

    layout: Layout

    def __init__(self, name: str, function: Callable, args: Any, x_layout: Layout) -> None:
        self.name = name
        self.function = function
        self.x_layout = x_layout
        self.args = args if type(args) is tuple else (args,)

    def __call__(self, x: Array) -> Array:
        args = jax.tree.map(_as_argument, self.args, is_leaf=is_number_list)
        try:
            result = self.function(self.x_layout.unflatten(x), *args)
        except (TypeError, ValueError, IndexError) as error:
            self._explain(error)
            raise
        result = self._as_result(result)
        self.layout = Layout.of(result)
        return flattened(result, x.dtype)

    def _as_result(self, result: Any) -> Any:
        name = f"The result of {self.name}"
        if result is None:
            raise TypeError(f"{self.name} returned None. Return an array with {self.x_layout}.")
        if isinstance(result, list | tuple) and is_number_list(list(result)):
            if self.x_layout.is_array:
                return as_array(list(result), name)
            if self.x_layout.shapes == ((),) * len(result):
                return jax.tree.map(lambda leaf: as_array(leaf, name), result)
        result = as_arrays(result, name)
        if any(leaf.dtype == bool for leaf in jax.tree.leaves(result)):
            raise TypeError(f"{self.name} returned booleans. Return a - b in place of a >= b.")
        return result

    def _explain(self, error: Exception) -> None:
        """Raises a clearer error, if this one has a common cause."""
        name = self.name
        if isinstance(error, jax.errors.TracerBoolConversionError):
            raise TypeError(
                f"{name} branches on the value of an array with a Python `if`, `while`, `max` or "
                "`min`, which JAX cannot trace. Use jnp.where, jnp.maximum or jax.lax.cond."
            ) from error
        if isinstance(error, _NEEDS_A_VALUE) or isinstance(error.__cause__, _NEEDS_A_VALUE):
            raise TypeError(
                f"{name} needs the value of a traced array ({type(error).__name__}), as numpy, "
                f"math and float() do. Write {name} with jax.numpy."
            ) from error
        try:
            inspect.signature(self.function).bind(None, *self.args)
        except TypeError as mismatch:
            raise TypeError(
                f"{name} is called as {name}(x, *args) with {len(self.args)} value(s) in args, "
                f"which does not fit its signature: {mismatch}. Pass its parameters as "
                "args=(a, b, ...); F and G both receive all of them."
            ) from error
        except ValueError:  # a built-in without a signature
            pass
        error.add_note(f"Raised in {name}, called with an x of {self.x_layout} like x0.")


def _as_argument(leaf: Any) -> Any:
    """Lists of numbers, columns and NumPy floats act as JAX arrays; all else is left as it is."""
    if hasattr(leaf, "to_numpy"):  # a column or a table, such as pandas's
        column = np.asarray(leaf)
        return jnp.asarray(column) if column.dtype.kind in "biuf" else leaf
    if isinstance(leaf, list) and leaf:
        try:
            leaf = as_array(leaf, "args")
        except (TypeError, ValueError):  # ragged or complex: not a vector after all
            return leaf
    is_float = isinstance(leaf, np.ndarray) and jnp.issubdtype(leaf.dtype, jnp.floating)
    return jnp.asarray(leaf) if is_float else leaf


def check_callable(name: str, function: Any, usage: str) -> None:
    if not callable(function):
        raise TypeError(
            f"{name} must be a function, not {type(function).__name__}. "
            f"The order of the arguments is {usage}."
        )


def check_layouts(x: Layout, f: Layout, g: Layout | None) -> None:
    """F and G must pair with each other entry by entry, and have as many entries as x."""
    for name, layout in (("F", f), ("G", g)):
        if layout is None:
            continue
        must_pair = g is None or (x.is_array and layout.is_array)
        if layout.size != x.size or (must_pair and not layout.pairs_with(x)):
            fix = "Reshape it, for example with .ravel()" if layout.size == x.size else ""
            raise ValueError(
                f"{name} returned {layout}, but x has {x}. "
                f"{fix if layout.is_array and x.is_array and fix else 'Change it'} so that {name} "
                "returns one value for each entry of x, arranged like x."
            )
    if g is not None and not f.pairs_with(g):
        raise ValueError(
            f"F returned {f}, but G returned {g}. They are paired entry by entry: "
            "return the same structure from both."
        )
