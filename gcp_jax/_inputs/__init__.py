"""Checks what the user passed, and flattens it."""
