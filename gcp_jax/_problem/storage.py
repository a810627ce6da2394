"""The ways to compute and hold the Jacobian of a traced function."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gcp_jax._linalg.control import Target
from gcp_jax._linalg.dense import Dense
from gcp_jax._linalg.host import OnHost
from gcp_jax._linalg.matrix import Matrix
from gcp_jax._linalg.sparse import Sparse
from gcp_jax._linalg.sparse.structure import Structure
from gcp_jax._tracing import moving_entries
from gcp_jax._tracing.closures import Program


@dataclasses.dataclass(frozen=True)
class Storage:
    """Dense, from `jax.jacfwd`. The methods' `arrays` are `Data.storage`."""

    name: str = "dense"  # as in `Options.jacobian`
    structure: Structure | None = None  # of Jacobians that are factorized in the program
    is_given: bool = False  # whether the pattern is the user's, and so may lack an entry
    preconditioner: Program | None = None

    def differentiate(self, function: Program, x: Array, constants: tuple, arrays: Any) -> tuple:
        """The function's value, and the entries of its Jacobian."""
        return function.jacobian(x, constants)

    def by_entry(self, of_rows: Array, arrays: Any) -> Array:
        """A value for each entry, from one for each row."""
        return of_rows[:, None]

    def matrix(self, entries: Any, arrays: Any, target: Target) -> Matrix:
        return Dense(entries, target)


@dataclasses.dataclass(frozen=True)
class Coloured(Storage):
    """Sparse, from a product for each colour of columns. Its arrays are a `Colouring`."""

    moving: frozenset[Program] = frozenset()  # the functions whose entries have no fixed columns
    can_transpose: bool = True  # which decides the colouring
    places: Any = dataclasses.field(default=None, compare=False)  # of the structure's entries

    def differentiate(self, function: Program, x: Array, constants: tuple, arrays: Any) -> tuple:
        if function in self.moving:
            return moving_entries.jacobian(function, x, constants)
        along = jax.vmap(partial(function.along, x, constants), out_axes=(None, 0))
        value, products = along(arrays.seeds.astype(x.dtype))
        if arrays.long_rows is not None:
            pull_back = jax.vjp(lambda x: function(x, constants), x)[1]
            (whole_rows,) = jax.vmap(pull_back)(arrays.long_rows.astype(x.dtype))
            products = jnp.vstack([jnp.where(arrays.long_rows.any(0), 0, products), whole_rows])
        if self.structure:
            return value, self.structure.picked(products.ravel(), self.places)
        return value, products.ravel()

    def by_entry(self, of_rows: Array, arrays: Any) -> Array:
        return self.structure.by_piece(of_rows) if self.structure else of_rows[arrays.rows]

    def matrix(self, entries: Any, arrays: Any, target: Target) -> Matrix:
        if self.structure:
            return Sparse(entries, target, self.structure)
        size = arrays.seeds.shape[1]
        if not isinstance(entries, moving_entries.Entries):
            is_striped = arrays.long_rows is None
            return OnHost(entries, target, arrays.rows, arrays.columns, size, is_striped)
        rows = jnp.tile(jnp.arange(size, dtype=jnp.int32), len(entries.values))
        columns = entries.columns.astype(jnp.int32).ravel()
        return OnHost(entries.values.ravel(), target, rows, columns, size, is_striped=True)
