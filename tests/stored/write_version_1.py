"""Wrote `version_1.pickle`, when run with release 0.1.0. Later releases must not rewrite it."""

import pickle
import sys

import jax
import numpy as np

import gcp_jax as gcp


def F(v):
    return {"price": v["price"] - np.array([2.0, -1.0])}


if __name__ == "__main__":
    assert gcp.__version__ == "0.1.0"
    jax.config.update("jax_enable_x64", True)
    start = {"price": np.ones(2)}
    solution = gcp.solve_ncp(F, start, options=gcp.Options(history=True, max_iterations=3))
    failure = gcp.solve_ncp(lambda x: -1 - x**2, 3.0)
    stored = {
        "solution": solution,
        "batch": gcp.solve_batch(lambda c: gcp.solve_ncp(lambda x: x - c, 0.0), [-1.0, 2.0]),
        "default": gcp.Options(),
        "paper": gcp.Options.paper(),
        "changed paper": gcp.Options.paper(memory=0, scaling=True),
        "changed default": gcp.Options(tol=1e-9, active_set_start=False),
        "sparse": gcp.Options(jacobian="sparse", sparsity=np.eye(2)),
        "diagnosis": gcp.diagnose(F, None, solution),
        "diagnosis of a failure": gcp.diagnose(lambda x: -1 - x**2, None, failure),
    }
    with open(sys.argv[1], "wb") as file:
        pickle.dump(stored, file)
