"""Traces a user's functions, and reads their programs."""
