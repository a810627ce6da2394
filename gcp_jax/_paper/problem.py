"""All that the method asks of the problem that it is handed."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from gcp_jax._linalg.matrix import Matrix


class Point(NamedTuple):
    x: Array
    f: Array
    g: Array
    entries: Any = None  # of the Jacobians of F and G, once they have been computed


class Problem(Protocol):
    def merit(self, point: Point) -> Array:
        """Φ."""

    def h_and_v(self, point: Point) -> tuple[Array, Matrix]:
        """H, and an element V of ∂_B H."""

    def evaluate(self, point: Point, s: Array) -> Point:
        """F, G and their Jacobians at x + s."""

    def region(self, point: Point, radius: Array) -> tuple[Array, Array]:
        """The box that holds a step: ‖s‖∞ ≤ Δ̂, or a part of it that contains 0."""

    def is_smooth_at(self, point: Point) -> Array:
        """Whether F, G and their Jacobians are finite."""
