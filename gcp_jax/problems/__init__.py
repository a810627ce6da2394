"""Published complementarity problems, ready to solve.

`ALL` holds the small test problems, and `CONTROL` the control problems, on grids of any size.

Examples:
    >>> import gcp_jax as gcp
    >>> from gcp_jax.problems import kojshin
    >>> print(gcp.solve(kojshin.F, kojshin.G, kojshin.starts[0]).success)
    True
"""

from gcp_jax.problems._control import CONTROL, dividends, exchange_rate, investment
from gcp_jax.problems._published import (
    ALL,
    Problem,
    bertsekas,
    billups,
    explcp,
    josephy,
    kojshin,
    nash,
    outrata_zowe_1,
    outrata_zowe_2,
)

__all__ = [
    "ALL",
    "CONTROL",
    "Problem",
    "bertsekas",
    "billups",
    "dividends",
    "exchange_rate",
    "explcp",
    "investment",
    "josephy",
    "kojshin",
    "nash",
    "outrata_zowe_1",
    "outrata_zowe_2",
]
