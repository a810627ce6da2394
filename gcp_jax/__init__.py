"""Generalized complementarity problems in JAX: F(x) >= 0, G(x) >= 0, F(x)·G(x) = 0."""

from gcp_jax._api import merit, solve, solve_lcp, solve_mcp, solve_ncp
from gcp_jax._options import Options
from gcp_jax._solution import Phase, Solution, Status

__version__ = "0.1.0"
