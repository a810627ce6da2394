"""The order of the stages. The last one runs until it has a status for the instance."""

from collections.abc import Iterator

from gcp_jax._boundary.model import Model
from gcp_jax._options import Options
from gcp_jax._stages import active_set, damped, descent, dual, interior, pivoting, search
from gcp_jax._stages.stage import Stage

STAGES: tuple[Stage, ...] = (descent, active_set, dual, damped, interior, pivoting, search)


def stages_for(model: Model, options: Options) -> Iterator[Stage]:
    """Lazily, since asking whether a stage applies can mean tracing F."""
    return (stage for stage in STAGES if stage.applies(model, options))
