"""What a method is, and how the drivers see one."""

import dataclasses
from typing import Any, Protocol

import jax.numpy as jnp

from gcp_jax._judging.progress import Progress, after_method
from gcp_jax._methods import active_set, damped, descent, dual, interior, lemke, trust_region
from gcp_jax._problem.model import Model
from gcp_jax._problem.task import Task
from gcp_jax._solution import METHODS


class Method(Protocol):
    """A module that takes the best point so far and gives one back. It knows no other method.

    Its state is a pytree with a flag `is_active`. A driver calls `step` at least once, and then for
    as long as that flag and `progress.running` both hold. If nothing has been evaluated yet, the
    first step evaluates `progress.x`, which is the start.
    """

    def unmet_need(self, model: Model) -> str | None:
        """What it needs and this problem lacks, if anything."""

    def init(self, task: Task, progress: Progress) -> Any: ...

    def step(self, task: Task, state: Any, progress: Progress) -> tuple[Any, Progress]: ...


BY_NAME: dict[str, Method] = {
    "trust_region": trust_region,
    "active_set": active_set,
    "dual": dual,
    "interior": interior,
    "lemke": lemke,
    "damped": damped,
    "descent": descent,
}


@dataclasses.dataclass(frozen=True)
class Listed:
    """A method in a list. What the last one leaves gets a status."""

    name: str
    is_last: bool

    def init(self, task: Task, progress: Progress) -> Any:
        return BY_NAME[self.name].init(task, progress)

    def step(self, task: Task, state: Any, progress: Progress) -> tuple[Any, Progress]:
        state, progress = BY_NAME[self.name].step(task, state, progress)
        return state, after_method(task, progress, ~state.is_active, self.is_last)

    def signed(self, progress: Progress) -> Progress:
        """Notes that this method was the last to work on an instance."""
        return progress._replace(method=jnp.full_like(progress.status, METHODS.index(self.name)))
