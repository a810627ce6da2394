"""The solvers that the benchmarks compare with."""
