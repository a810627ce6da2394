"""Economies in the conventions of T. F. Rutherford, Computational Economics 14 (1999) 1-46.

The variables are activity levels, prices, incomes and auxiliaries. A position of -1 stands for 1.
"""

from types import SimpleNamespace as Data

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ops import segment_sum


def _columns(records: list, *types: type) -> list[np.ndarray]:
    return [np.array([record[k] for record in records], kind) for k, kind in enumerate(types)]


def _means(
    members: Array, weights: np.ndarray, group: np.ndarray, sigma: np.ndarray
) -> tuple[Array, Array]:
    """The CES mean of each group, and (mean / member) ** sigma for each member."""
    count = len(sigma)
    sigma = np.where(np.bincount(group, minlength=count) > 1, sigma, 0)
    shares = weights / np.bincount(group, weights, count)[group]
    is_curved, power = sigma != 0, np.where(sigma == 1, 1, 1 - sigma)
    logs = jnp.log(jnp.where(is_curved[group], members, 1))
    terms = jnp.where(sigma[group] == 1, logs, jnp.exp(power[group] * logs))
    sums = segment_sum(shares * jnp.where(is_curved[group], terms, members), group, count)
    is_general = is_curved & (sigma != 1)
    log_means = jnp.where(sigma == 1, sums, jnp.log(jnp.where(is_general, sums, 1)) / power)
    ratios = jnp.exp(sigma[group] * (log_means[group] - logs))
    return jnp.where(is_curved, jnp.exp(log_means), sums), ratios


def economy(z: Array, d: Data) -> Array:
    sectors, goods, consumers = len(d.sectors), len(d.goods), len(d.consumers)
    y, p, m, _ = jnp.split(z, np.cumsum([sectors, goods, consumers]))
    z = jnp.append(z, 1)

    bundles = [sector[side] for side in ("inputs", "outputs") for sector in d.sectors]
    bundles += [consumer["demand"] for consumer in d.consumers]
    nests = [
        (b, nest["sigma"], nest) for b, bundle in enumerate(bundles) for nest in bundle["nests"]
    ]
    lines = [(k, *line) for k, (*_, nest) in enumerate(nests) for line in nest["lines"]]
    taxes = [(number, *tax) for number, line in enumerate(lines) for tax in line[4:]]
    bundle, nest_sigma = _columns(nests, int, float)
    nest, good, quantity, reference = _columns(lines, int, int, float, float)
    taxed, collector, rate, position = _columns(taxes, int, int, float, int)
    bought = np.where((sectors <= bundle[nest]) & (bundle[nest] < 2 * sectors), -1, 1)

    tau = rate * z[position]
    prices = p[good] * (1 + bought * segment_sum(tau, taxed, len(lines))) / reference
    nest_values = np.bincount(nest, quantity * reference, len(nests))
    nest_prices, in_nest = _means(prices, quantity * reference, nest, nest_sigma)
    sigma = np.array([one["sigma"] for one in bundles], float)
    indices, in_bundle = _means(nest_prices, nest_values, bundle, sigma)
    costs = np.bincount(bundle, nest_values, len(bundles)) * indices
    levels = jnp.concatenate([y, y, m / costs[2 * sectors :]])
    amounts = levels[bundle[nest]] * quantity * in_bundle[nest] * in_nest

    owned = [(h, *one) for h, consumer in enumerate(d.consumers) for one in consumer["endowments"]]
    owner, held, amount, scale = _columns(owned, int, int, float, int)
    holdings = amount * z[scale]
    revenue = segment_sum(tau * (p[good] * amounts)[taxed], collector, consumers)
    terms = [(k, *term) for k, one in enumerate(d.constraints) for term in one["terms"]]
    row, weight, i, e, j, f = _columns(terms, int, float, int, float, int, float)
    return jnp.concatenate(
        [
            costs[:sectors] - costs[sectors : 2 * sectors],
            segment_sum(holdings, held, goods) - segment_sum(bought * amounts, good, goods),
            m - segment_sum(p[held] * holdings, owner, consumers) - revenue,
            segment_sum(weight * z[i] ** e * z[j] ** f, row, len(d.constraints)),
        ]
    )
