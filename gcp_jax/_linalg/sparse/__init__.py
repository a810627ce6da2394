"""Sparse matrices: those of a fixed pattern are solved in the program, others on the host."""
