"""Wrote `version_2.pickle`, when run with release 0.2.0. Later releases must not rewrite it."""

import pickle
import sys

import jax
import numpy as np

import gcp_jax as gcp

P, Q, A = 2 * np.eye(2), np.array([-4.0, -4.0]), np.ones((1, 2))


def exported(function, *shapes):
    specs = (jax.ShapeDtypeStruct(shape, float) for shape in shapes)
    return bytes(jax.export.export(jax.jit(function))(*specs).serialize())


if __name__ == "__main__":
    assert gcp.__version__ == "0.2.0"
    jax.config.update("jax_enable_x64", True)
    program = gcp.solve_qp(P, Q, A, u=2.0)
    logged = gcp.Options.paper(history=True, max_iterations=20)
    stored = {
        "program": program,
        "game": gcp.solve_game(lambda q: tuple(a * (sum(q) - 9) for a in q), (1.0, 1.0), lower=0),
        "batch": gcp.solve_batch(lambda c: gcp.solve_ncp(lambda x: x - c, 0.0), [-1.0, 2.0]),
        "default": gcp.Options(),
        "paper": gcp.Options.paper(),
        "without interior": gcp.Options(interior=False, rtol=1e-9),
        "diagnosis": gcp.diagnose(gcp.solve_qp, (P, Q, A, -np.inf, 2.0), program),
    }
    exports = {
        "history": exported(
            lambda c: gcp.solve_ncp(lambda x: {"a": x["a"] - c}, {"a": 1.0}, options=logged), ()
        ),
        "programs": exported(
            jax.vmap(lambda u: gcp.solve_qp(P, Q, A, u=u, options=gcp.Options.paper())), (3,)
        ),
        "of a solution": bytes(jax.export.export(jax.jit(lambda s: s.x))(program).serialize()),
    }
    with open(sys.argv[1], "wb") as file:
        pickle.dump({"records": stored, "exports": exports}, file)
