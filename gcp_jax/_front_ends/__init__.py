"""The solvers that build their own F: programs, QPs, games and contact."""
