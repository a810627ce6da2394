"""Explains a result."""
