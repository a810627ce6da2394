"""What a method and the judge are handed."""

import dataclasses

from gcp_jax._options import Options
from gcp_jax._problem.model import Instances


@dataclasses.dataclass(frozen=True, kw_only=True)
class Task(Instances):
    """Instances, and the options to solve them with."""

    options: Options
