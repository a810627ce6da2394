"""Wrote version_5.pickle, with release 0.5.0 and JAX 0.10.2."""

import pickle
from pathlib import Path

import jax
import numpy as np

import gcp_jax as gcp

assert gcp.__version__ == "0.5.0"
jax.config.update("jax_enable_x64", True)
options, q = gcp.Options(methods="active_set"), np.array([-2.0, 1])


def solve(q):
    return gcp.solve_ncp(lambda x: x + q, np.ones(2), options=options)


stored = {
    "batch": jax.tree.map(np.asarray, jax.vmap(solve)(np.array([q, 2 * q, q]))),
    "runaway": jax.tree.map(np.asarray, gcp.solve_ncp(lambda x: -jax.numpy.exp(-x), 1.0)),
    "options": options,
    "diagnosis": gcp.diagnose(lambda x: x + q, None, solve(q)),
    "export": bytes(jax.export.export(jax.jit(solve))(q).serialize()),
}
Path(__file__).with_name("version_5.pickle").write_bytes(pickle.dumps(stored))
