"""What a stage is, and what it is handed."""

import dataclasses
from typing import TYPE_CHECKING, Any, Protocol

from gcp_jax._boundary.model import Instances, Model
from gcp_jax._options import Options

if TYPE_CHECKING:
    from gcp_jax._stages.bookkeeping import Progress


@dataclasses.dataclass(frozen=True, kw_only=True)
class Task(Instances):
    """Instances, and the options to solve them with."""

    options: Options


class Stage(Protocol):
    """A module that takes the best point so far and gives one back. It knows no other stage.

    Its state is a pytree with a flag `is_active`. A driver calls `step` for as long as that flag
    and `progress.running` both hold, and then hands the progress to the next stage.
    """

    def applies(self, model: Model, options: Options) -> bool: ...

    def init(self, task: Task, progress: "Progress") -> Any: ...

    def step(self, task: Task, state: Any, progress: "Progress") -> tuple[Any, "Progress"]: ...
