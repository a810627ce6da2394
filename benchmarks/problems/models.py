"""F(z, data) for the published MCPLIB and GAMSLIB problems, keyed by name in `MODELS`."""

from collections.abc import Callable
from types import SimpleNamespace as Data

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.problems.mpsge import economy
from benchmarks.problems.national_models import ers82mcp, gemmcp


def _split(z: Array, *sizes: int) -> list[Array]:
    return jnp.split(z, np.cumsum(sizes))


def affine(x: Array, d: Data) -> Array:
    return d.M @ x + d.q


def quadratic(x: Array, d: Data) -> Array:
    return (d.Q @ x + d.B) @ x + d.c


def billups(x: Array, d: Data) -> Array:
    return (x - d.center) ** 2 - d.offset


def bertsekas(v: Array, d: Data) -> Array:
    x, z, y = _split(v, 5, 5)

    def delay(flow: Array, *offsets: int) -> Array:
        load = jnp.stack([jnp.roll(flow, -k) for k in offsets]).sum(0)
        return 1 + load + load**2

    outer = 2 * delay(x, 0) + delay(x, 0, 1) + delay(x, 0, 4)
    outer += d.highway * (delay(x, 0, 1, 2) + delay(x, 0, 1, 4) + delay(x, 0, 3, 4))
    outer += d.gamma * (delay(x, 3, 4) + 2 * (delay(x, 0) + delay(x, 3) + delay(x, 4)))
    inner = 3 * delay(z, 0) + d.highway * (delay(z, 0, 1) + delay(z, 0, 4))
    inner += d.gamma * (2 * delay(z, 0) + 3 * delay(z, 1))
    return jnp.concatenate([outer - y, inner - y, x + z - d.demand])


def colvnlp(z: Array, d: Data) -> Array:
    x, u = _split(z, 5)
    return jnp.concatenate([d.e + 2 * d.C @ x + 3 * d.d * x**2 - d.A.T @ u, d.A @ x - d.b])


def colvdual(z: Array, d: Data) -> Array:
    u, x, w = _split(z, 10, 5)
    stationarity = 2 * d.C @ (x - w) + 6 * d.d * x * (x - w)
    constraint = d.e + 2 * d.C @ x + 3 * d.d * x**2 - d.A.T @ u
    return jnp.concatenate([d.A @ w - d.b, stationarity, constraint])


def nash(q: Array, d: Data) -> Array:
    total = q.sum()
    price = (d.scale / total) ** (1 / d.gamma)
    return d.c + (d.L * q) ** (1 / d.beta) - price + q * price / (d.gamma * total)


def oligomcp(z: Array, d: Data) -> Array:
    p, q = _split(z, 1)
    margin = d.c + (q / d.L) ** (1 / d.beta) - p + q * p ** (1 + d.gamma) / (d.gamma * d.K)
    return jnp.concatenate([q.sum() - d.K * p**-d.gamma, margin])


def powell(z: Array, d: Data) -> Array:
    x_plus, x_minus, u_plus, u_minus = _split(z, 5, 5, 3)

    def constraints(x: Array) -> Array:
        return jnp.stack([x @ x, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3]) - d.rhs

    def lagrangian(x: Array) -> Array:
        return jnp.exp(x[0] * x[1] * x[2] * x[3] * x[4]) - (u_plus - u_minus) @ constraints(x)

    slope, violation = jax.grad(lagrangian)(x_plus - x_minus), constraints(x_plus - x_minus)
    return jnp.concatenate([slope, -slope, violation, -violation])


def harkmcp(z: Array, d: Data) -> Array:
    use, cost, price, sales, flow, output = _split(z, 3, 6, 3, 3, 14)
    incidence = np.eye(6)[d.head] - np.eye(6)[d.tail]
    return jnp.concatenate(
        [
            d.eta * use + price - d.rho,
            jnp.pad(output - sales, (0, 3)) + flow @ incidence,
            sales - use,
            cost[:3] - price,
            d.kappa + d.nu * flow**2 - incidence @ cost,
            d.alpha + 2 * d.beta * output - cost[:3],
        ]
    )


def transmcp(z: Array, d: Data) -> Array:
    flat, w, p = _split(z, 6, 2)
    x = flat.reshape(2, 3)
    margin = w[:, None] + d.cost - p
    return jnp.concatenate([margin.ravel(), d.supply - x.sum(1), x.sum(0) - d.demand])


def _ces_demand(p: Array, income: Array, weight: np.ndarray, sigma: np.ndarray) -> Array:
    """Total demand for each good; a good that a consumer ignores may have any price."""
    price = jnp.where(weight > 0, p[:, None], 1.0)
    share = weight * price**-sigma
    return (income * share / (share * price).sum(0)).sum(1)


def economy_with_incomes(z: Array, d: Data) -> Array:
    p, y, m = _split(z, *d.A.shape)
    supply = d.A @ y + d.e.sum(1) - _ces_demand(p, m, d.d, d.sigma)
    return jnp.concatenate([supply, -p @ d.A, m - p @ d.e])


def _excess_supply(p: Array, y: Array, d: Data) -> Array:
    return d.A @ y + d.endowment.sum(1) - _ces_demand(p, p @ d.endowment, d.weight, d.sigma)


def economy_with_numeraire(z: Array, d: Data) -> Array:
    others, y = _split(z, len(d.A) - 1)
    p = jnp.insert(others, int(d.pivot), 1.0)
    return jnp.concatenate([jnp.delete(_excess_supply(p, y, d), int(d.pivot)), -p @ d.A])


def economy_on_simplex(z: Array, d: Data) -> Array:
    p, y = _split(z, len(d.A))
    return jnp.concatenate([_excess_supply(p, y, d).at[int(d.pivot)].set(p.sum() - 1), -p @ d.A])


def two3mcp(z: Array, d: Data) -> Array:
    w, p, y, m = _split(z, 2, 2, 2)
    wage = w[:, None]
    cost = (d.delta**d.sigma * wage ** (1 - d.sigma)).sum(0) ** (1 / (1 - d.sigma)) / d.phi
    use = d.phi ** (d.sigma - 1) * (d.delta * cost / wage) ** d.sigma
    demand = _ces_demand(p, m, d.alpha, d.sigma_c)
    return jnp.concatenate([d.e.sum(1) - use @ y, y - demand, cost - p, m - w @ d.e])


def threemge(z: Array, d: Data) -> Array:
    y, p, w, transfer_price, m, revenue = _split(z, 2, 2, 2, 1, 2)
    gross = d.V * (1 + d.tax)
    value = (w[:, None] ** (gross / gross.sum(0))).prod(0)
    budget = d.C.sum(0) + d.D.sum(0)
    index = ((d.C * p[:, None] ** (1 - d.sigma)).sum(0) / d.C.sum(0)) ** (1 / (1 - d.sigma))
    demand = (d.C * (index / p[:, None]) ** d.sigma) @ (m / (budget * index))
    return jnp.concatenate(
        [
            p @ (d.B - d.A) + gross.sum(0) * value,
            (d.A - d.B) @ y - demand,
            d.e.sum(1) - (d.V @ (value * y) + d.D @ (m / budget)) / w,
            d.transfer.sum() - revenue / transfer_price,
            m - w @ d.e - d.transfer * transfer_price,
            revenue - ((d.tax * d.V) @ (value * y)).sum(),
        ]
    )


def _power_mean(sigma: np.ndarray | float, *terms: tuple[np.ndarray, Array]) -> Array:
    """The CES mean of (weight, price) terms; geometric where sigma is 1."""
    total = sum(weight for weight, _ in terms)
    geometric = jnp.exp(sum(weight * jnp.log(price) for weight, price in terms) / total)
    if np.all(sigma == 1):
        return geometric
    power = np.where(sigma == 1, 1.0, 1 - sigma)
    mean = (sum(weight * price**power for weight, price in terms) / total) ** (1 / power)
    return jnp.where(sigma == 1, geometric, mean)


def co2mge(z: Array, d: Data) -> Array:
    y, p, m = _split(z, 86, 118)
    Y, B = d.Y, d.B

    def losses(p: Array) -> Array:
        electric, other, value, resource = p[8:28].reshape(4, 5)
        energy = _power_mean(1, (Y[0], other), (Y[1], electric))
        general = _power_mean(d.sigma_y, (Y[0] + Y[1], energy), (Y[2], value), (Y[3], p[1]))
        energy = _power_mean(1, (B[0], other), (B[1], electric))
        inputs = _power_mean(d.sigma_b, (B[0] + B[1], energy), (B[2], value))
        basic = _power_mean(1, (B[:3].sum(0), inputs), (B[3], resource))
        mixed = d.mix.sum(0) * _power_mean(1, (d.mix[0], p[0]), (d.mix[1], p[d.capital]))
        return jnp.concatenate(
            [
                Y.sum(0) * (general - p[0]),
                B.sum(0) * (basic - p[1]),
                (-p @ d.A).at[d.mixed].add(mixed),
            ]
        )

    loss, pull_back = jax.vjp(losses, p)
    supply = (d.e.sum(1) - pull_back(y)[0]).at[0].add(-m.sum() / p[0])
    return jnp.concatenate([loss, supply, m - p @ d.e])


def mr5mcp(z: Array, d: Data) -> Array:
    panel, p, terminal_price, m = _split(z, 330, 11, 5)
    y, v, k, pk, rk, w = panel.reshape(6, 5, 11)
    theta, y0, k0, i0, survival, renew = (
        a[:, None] for a in (d.theta, d.y0, d.k0, d.i0, d.ksrv, d.renew)
    )
    v_before, k_before = jnp.hstack([i0, v[:, :-1]]), jnp.hstack([k0, k[:, :-1]])
    pk_after = jnp.pad(pk[:, 1:], ((0, 0), (0, 1)))
    terminal = jnp.pad(terminal_price[:, None], ((0, 0), (10, 0)))
    wage, rent = w / d.pref, rk * k0 / (theta * y0 * d.pref)
    cost = wage ** (1 - theta) * rent**theta
    rows = [
        jnp.log(cost) - jnp.log(p / d.pref),
        p - d.half * (pk + survival * pk_after) - terminal,
        pk + renew * terminal - rk - survival * pk_after,
        d.half * (v + survival * v_before) - k + survival * k_before,
        k - y * (k0 / y0) * cost / rent,
        d.labor - y * (1 - theta) * cost / wage,
        (y - v - d.udf * m[:, None] / p).sum(0),
        v[:, -1] - d.renew * k[:, -1],
        m - (d.labor * w).sum(1) - (d.half * d.i0 + d.k0) * d.ksrv * pk[:, 0],
    ]
    return jnp.concatenate([row.ravel() for row in rows])


def cycle(x: Array, d: Data) -> Array:
    return jnp.arctan(x - d.center)


def traffic(z: Array, d: Data) -> Array:
    arcs, nodes = len(d.tail), len(d.trips)
    y, t, x, v = _split(z, arcs * nodes, nodes * nodes, arcs)
    y, t = y.reshape(arcs, nodes), t.reshape(nodes, nodes)
    outflow = jnp.zeros_like(t).at[d.tail].add(y).at[d.head].add(-y)
    rows = [v[:, None] + t[d.head] - t[d.tail], outflow - d.trips, x - y.sum(1)]
    rows.append(v - d.a - d.b * (x / d.capacity) ** 4)
    return jnp.concatenate([row.ravel() for row in rows])


MODELS: dict[str, Callable[[Array, Data], Array]] = {
    **{
        model.__name__: model
        for model in (bertsekas, billups, co2mge, colvdual, colvnlp, harkmcp, mr5mcp, nash)
        + (oligomcp, powell, threemge, transmcp, two3mcp, cycle, traffic, ers82mcp, gemmcp)
    },
    **dict.fromkeys(["cafemge", "cammge", "dmcmge", "etamge", "finmge"], economy),
    **dict.fromkeys(["nsmge", "sammge", "shovmge", "unstmge", "vonthmge"], economy),
    **dict.fromkeys(["explcp", "munson1"], affine),
    **dict.fromkeys(["josephy", "kojshin"], quadratic),
    **dict.fromkeys(
        ["hansmcp", "hansmge", "kehomge", "scarfmcp", "scarfmge"], economy_with_incomes
    ),
    **dict.fromkeys(["mathinum", "scarfanum", "scarfbnum"], economy_with_numeraire),
    **dict.fromkeys(["mathisum", "scarfasum", "scarfbsum"], economy_on_simplex),
}
