"""The solve of a problem that is stated by arrays alone.

On a tiny one, the cost of a plain call is that of entering compiled programs. So the set-up, the
first method and the result are one program, which is usually the only one that runs.
"""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from gcp_jax._api import core
from gcp_jax._batching.driver import Solve
from gcp_jax._inputs.pytrees import is_traced
from gcp_jax._judging.progress import RUNNING, Progress
from gcp_jax._methods.defaults import methods_for
from gcp_jax._options import Options
from gcp_jax._problem import intake
from gcp_jax._problem.model import Data
from gcp_jax._solution import Solution
from gcp_jax._tracing.compiled import cached_jit, is_eager

# build(form, arrays, options) -> the problem, and the way from its progress to the user's result
Built = tuple[intake.Problem, Callable[[Progress | None], Solution]]
Build = Callable[[Any, Any, Options], Built]


def solve(build: Build, form: Hashable, arrays: Any, options: Options) -> Solution:
    """`form` is what is known without the arrays. They include `intake.schedules`."""
    earlier = None
    if options.on_failure == "status" and not is_traced(arrays) and is_eager():
        earlier, solution = _by_first_method(build, form, intake.static_part(options), arrays)
        if earlier is None or _has_ended(earlier):
            return solution
    problem, finish = build(form, arrays, options)
    return finish(core.search(problem, options, earlier))


def _has_ended(progress: Progress) -> bool:
    return progress.status.is_fully_addressable and bool(np.asarray(progress.status) > RUNNING)


def _first_method(
    build: Build, form: Hashable, options: Options, arrays: Any
) -> tuple[Progress | None, Solution]:
    """The progress is None if there is no later method."""
    (model, data, *_), finish = build(form, arrays, options)
    if not model.size:
        return None, finish(None)
    first, *later = methods_for(model, options)
    progress = Solve(model, data.x0.dtype, options, (first,))((data, None))
    return progress if later else None, finish(progress)


_by_first_method = cached_jit(_first_method, static=3)


def solve_problem(problem: intake.Problem, options: Options) -> Solution:
    model, data, *layouts = problem
    return solve(_as_it_is, (model, *layouts), data, options)


def _as_it_is(form: tuple, data: Data, options: Options) -> Built:
    problem = intake.Problem(form[0], data, *form[1:])
    return problem, lambda progress: core.solution_of(problem, options, progress)
