"""The method of Jiang, Fukushima, Qi and Sun (1998), and nothing else."""
