"""Benchmarks of gcp_jax. Run each from the repository's root with `python -m benchmarks.NAME`."""
