"""Published complementarity problems, ready to solve.

Example:
    >>> import gcp_jax as gcp
    >>> from gcp_jax.problems import kojshin
    >>> print(gcp.solve(kojshin.F, kojshin.G, kojshin.starts[0]).success)
    True
"""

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
    "Problem",
    "bertsekas",
    "billups",
    "explcp",
    "josephy",
    "kojshin",
    "nash",
    "outrata_zowe_1",
    "outrata_zowe_2",
]
