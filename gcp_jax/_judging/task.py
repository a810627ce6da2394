"""What a method and the judge are handed."""

import dataclasses

from gcp_jax._boundary.model import Instances
from gcp_jax._options import Options


@dataclasses.dataclass(frozen=True, kw_only=True)
class Task(Instances):
    """Instances, and the options to solve them with."""

    options: Options
