"""Checks, pytrees and closures become one flat problem."""
