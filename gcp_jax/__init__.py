"""Generalized complementarity problems in JAX: F(x) >= 0, G(x) >= 0, F(x)·G(x) = 0."""

from gcp_jax import plot, problems
from gcp_jax._api.continuation import follow
from gcp_jax._api.fit import fit
from gcp_jax._api.several import distinct
from gcp_jax._api.solvers import merit, solve, solve_lcp, solve_mcp, solve_ncp
from gcp_jax._api.streaming import solve_batch
from gcp_jax._batching.host_driven import jit
from gcp_jax._diagnostics.diagnose import diagnose
from gcp_jax._front_ends.contact import solve_contact
from gcp_jax._front_ends.games import solve_game
from gcp_jax._front_ends.programs import minimize
from gcp_jax._front_ends.quadratic import solve_qp
from gcp_jax._method import Method
from gcp_jax._options import Options
from gcp_jax._solution import Phase, Solution, Status

__version__ = "0.5.0"

__all__ = [
    "Method",
    "Options",
    "Phase",
    "Solution",
    "Status",
    "diagnose",
    "distinct",
    "fit",
    "follow",
    "jit",
    "merit",
    "minimize",
    "plot",
    "problems",
    "solve",
    "solve_batch",
    "solve_contact",
    "solve_game",
    "solve_lcp",
    "solve_mcp",
    "solve_ncp",
    "solve_qp",
]
