"""All that the method asks of the problem that it is handed."""

from typing import NamedTuple, Protocol

from jax import Array

from gcp_jax._linalg.matrix import Matrix


class Point(NamedTuple):
    x: Array
    f: Array
    g: Array
    f_entries: Array | None = None  # of the Jacobians, where they are stored
    g_entries: Array | None = None


class Problem(Protocol):
    def merit(self, point: Point) -> Array:
        """Φ."""

    def h_and_v(self, point: Point, needed: Array) -> tuple[Array, Matrix]:
        """H, and an element V of ∂_B H."""

    def evaluate(self, point: Point, s: Array) -> Point:
        """F, G and their Jacobians at x + s."""

    def region(self, point: Point, radius: Array) -> tuple[Array, Array]:
        """The box that holds a step: ‖s‖∞ ≤ Δ̂, or a part of it that contains 0."""

    def is_smooth_at(self, point: Point) -> Array:
        """Whether F, G and their Jacobians are finite."""
