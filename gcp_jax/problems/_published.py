"""The formulas, starts and sources. Those of MCPLIB follow its AMPL edition where it has one."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


def _identity(x: Array, *_: Any) -> Array:
    return x


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Find x with F(x) >= 0, G(x) >= 0 and F(x)·G(x) = 0.

    Attributes:
        name: The name in the literature.
        F: `F(x)`. That of kojshin also takes `constants`; that of nash, `costs` and `demand`.
        G: `G(x)`, which takes the same arguments.
        starts: The published starting points, one a row.
        citation: Where the problem comes from.
    """

    name: str
    F: Callable[..., Array] = dataclasses.field(repr=False)
    G: Callable[..., Array] = dataclasses.field(repr=False)
    starts: np.ndarray = dataclasses.field(repr=False)
    citation: str


def _outrata_zowe(x: Array) -> Array:
    padded = jnp.pad(x, 1)
    return 2 * x - padded[:-2] - padded[2:] + 1


def _linear_obstacle(x: Array) -> Array:
    return x + 0.5 + _outrata_zowe(x)


def _quadratic_obstacle(x: Array) -> Array:
    f = _outrata_zowe(x)
    return x + 0.5 + 1.5 * f - 0.25 * f**2


def _kojshin(x: Array, constants: Any = (6.0, 2.0, 9.0, 3.0)) -> Array:
    a, b, c, d = x
    terms = [
        3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d,
        2 * a**2 + a + b**2 + 10 * c + 2 * d,
        3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d,
        a**2 + 3 * b**2 + 2 * c + 3 * d,
    ]
    return jnp.stack(terms) - jnp.asarray(constants, terms[0].dtype)


def _josephy(x: Array) -> Array:
    a, b, c, d = x
    return jnp.stack(
        [
            3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
            2 * a**2 + a + b**2 + 3 * c + 2 * d - 2,
            3 * a**2 + a * b + 2 * b**2 + 2 * c + 3 * d - 1,
            a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
        ]
    )


def _billups(x: Array) -> Array:
    return (x - 1) ** 2 - 1.01


_NASH_COSTS = (5.0, 3.0, 8.0, 5.0, 1.0, 3.0, 7.0, 4.0, 6.0, 3.0)
_NASH_BETA = np.array([1.2, 1, 0.9, 0.6, 1.5, 1, 0.7, 1.1, 0.95, 0.75])


def _nash(q: Array, costs: Any = _NASH_COSTS, demand: Any = 5000.0) -> Array:
    """Marginal cost less marginal revenue of ten Cournot firms."""
    total = jnp.sum(q)
    price = (demand / total) ** (1 / 1.2)
    marginal_cost = jnp.asarray(costs, q.dtype) + (10 * q) ** (1 / _NASH_BETA).astype(q.dtype)
    return marginal_cost - price + q * price / (1.2 * total)


def _bertsekas(v: Array) -> Array:
    """Traffic on a ring of five nodes: outer flows, inner flows and travel times."""
    outer, inner, time = jnp.reshape(v, (3, 5))

    def delay(flow: Array, *offsets: int) -> Array:
        load = jnp.stack([jnp.roll(flow, -offset) for offset in offsets]).sum(axis=0)
        return 1 + load + load**2

    outer_time = (
        3 * delay(outer, 0)
        + delay(outer, 0, 1)
        + delay(outer, 0, 4)
        + 10 * (delay(outer, 0, 1, 2) + delay(outer, 0, 1, 4) + delay(outer, 0, 3, 4))
        + 0.5 * delay(outer, 3, 4)
        + delay(outer, 3)
        + delay(outer, 4)
    )
    inner_time = (
        4 * delay(inner, 0) + 10 * (delay(inner, 0, 1) + delay(inner, 0, 4)) + 1.5 * delay(inner, 1)
    )
    demand = jnp.array([0.1, 0.2, 0.3, 0.4, 0.5], v.dtype)
    return jnp.concatenate([outer_time - time, inner_time - time, outer + inner - demand])


def _explcp(x: Array) -> Array:
    """Mx - 1, with 1 on the diagonal of M and 2 below it."""
    return 2 * jnp.cumsum(x) - x - 1


_OUTRATA_ZOWE = (
    "J. V. Outrata and J. Zowe, Computational Optimization and Applications 4 (1995) 5-21"
)
_OUTRATA_ZOWE_STARTS = np.outer([0.0, -0.5, -1.0], np.ones(4))
_QUADRATIC_STARTS = np.array(
    [[0] * 4, [1] * 4, [100] * 4, [1, 0, 1, 0], [1, 0, 0, 0], [0, 1, 1, 0], [0, 1, 0, 1]]
    + [[1.25, 0, 0, 0.5]]
)

outrata_zowe_1 = Problem(
    "outrata_zowe_1", _outrata_zowe, _linear_obstacle, _OUTRATA_ZOWE_STARTS, _OUTRATA_ZOWE
)
outrata_zowe_2 = Problem(
    "outrata_zowe_2", _outrata_zowe, _quadratic_obstacle, _OUTRATA_ZOWE_STARTS, _OUTRATA_ZOWE
)
kojshin = Problem(
    "kojshin",
    _kojshin,
    _identity,
    _QUADRATIC_STARTS,
    "M. Kojima and S. Shindo, Journal of the Operations Research Society of Japan 29 (1986) "
    "352-374",
)
josephy = Problem(
    "josephy",
    _josephy,
    _identity,
    _QUADRATIC_STARTS,
    "N. H. Josephy, Technical Summary Report 1965, Mathematics Research Center, Madison (1979)",
)
billups = Problem(
    "billups",
    _billups,
    _identity,
    np.zeros((1, 1)),
    "S. C. Billups, PhD thesis, University of Wisconsin-Madison (1995); the start is assumed",
)
nash = Problem(
    "nash",
    _nash,
    _identity,
    np.array(
        [
            [1.0] * 10,
            [10.0] * 10,
            [1.0, 1.2, 1.4, 1.6, 1.8, 2.1, 2.3, 2.5, 2.7, 2.9],
            [7.0, 4.0, 3.0, 1.0, 18.0, 4.0, 1.0, 6.0, 3.0, 2.0],
        ]
    ),
    "P. T. Harker, Mathematical Programming 41 (1988) 29-59",
)
bertsekas = Problem(
    "bertsekas",
    _bertsekas,
    _identity,
    np.repeat([[0] * 3, [0.5] * 3, [100] * 3, [0] * 3, [0, 0, 100], [0, 0, 1]], 5, axis=1),
    "D. P. Bertsekas and E. M. Gafni, Mathematical Programming Study 17 (1982) 139-159",
)
explcp = Problem(
    "explcp",
    _explcp,
    _identity,
    np.zeros((1, 16)),
    "K. G. Murty, Linear Complementarity, Linear and Nonlinear Programming (1988), chapter 6; "
    "extended to n = 16, with q = -1 and the start assumed",
)

ALL = (outrata_zowe_1, outrata_zowe_2, kojshin, josephy, billups, nash, bertsekas, explcp)
