"""Drives one instance, or many, through the methods."""
