"""A simplex tableau: basic = table @ nonbasic, with a label for the variable in each place."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


def pick(mask: Array, values: Array, axis: int = 0) -> Array:
    """The entry, row or column where `mask` holds."""
    return jnp.sum(jnp.where(mask, values, 0), axis, values.dtype)


class Tableau(NamedTuple):
    table: Array
    rows: Array  # the labels of the basic variables
    columns: Array  # of the nonbasic ones

    def row(self, mask: Array) -> Array:
        return pick(mask[:, None], self.table)

    def column(self, mask: Array) -> Array:
        return pick(mask, self.table, axis=1)

    def exchange(self, in_row: Array, in_column: Array) -> "Tableau":
        """The variables of one row and one column change places."""
        row, column = self.row(in_row), self.column(in_column)
        new_row = jnp.where(in_column, 1, -row) / pick(in_column, row)
        others = jnp.where(in_column, 0, self.table) + column[:, None] * new_row
        return Tableau(
            jnp.where(in_row[:, None], new_row, others),
            jnp.where(in_row, pick(in_column, self.columns), self.rows),
            jnp.where(in_column, pick(in_row, self.rows), self.columns),
        )
