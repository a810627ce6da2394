"""The steps of a solve, as `Solution.history` stores them and `verbose` prints them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gcp_jax._options import Options
from gcp_jax._solution import History, Phase


def blank(options: Options, like: Array) -> History | None:
    if not options.history:
        return None
    nans = jnp.full(options.max_iterations + 1, jnp.nan, like.dtype)
    return History(nans, nans, nans, nans, jnp.full(nans.shape, -1, jnp.int32))


def printing_effects() -> frozenset:
    return frozenset(jax.make_jaxpr(lambda: jax.debug.callback(print))().effects)


def show(entry: History, is_logged: Array, iteration: Array, evaluations: Array) -> None:
    if not is_logged:
        return
    if iteration == 0:
        titles = "".join(f"{title:>11}" for title in History._fields[:-1])
        print(f"{'iter':>5}{'evals':>6}{titles}  phase")
    values = (np.asarray(value) for value in entry[:-1])
    cells = "".join(f"{'-':>11}" if np.isnan(value) else f"{value:11.2e}" for value in values)
    phase = Phase(int(entry.phase)).name.lower().replace("_", " ")
    print(f"{int(iteration):5}{int(evaluations):6}{cells}  {phase}", flush=True)
