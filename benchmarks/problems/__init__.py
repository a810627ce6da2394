"""The problems that the benchmarks share."""
