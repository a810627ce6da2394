"""The Jacobian as an operator, its three kinds and their solvers."""
