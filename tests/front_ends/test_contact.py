import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import gcp_jax as gcp
from benchmarks.problems import cubes
from benchmarks.problems.cubes import cone_error as error
from tests.helpers import close


def test_a_gram_and_a_tonne_stick_and_slide_alike_in_the_true_cone(dtype):
    def solve(mass, push):
        q = jnp.stack([jnp.full_like(push, -0.01), 0.6 * push, 0.8 * push])
        sol = gcp.solve_contact(jnp.eye(3, dtype=dtype) / mass, q, [0.5])
        return sol.x / mass, sol.f

    masses, pushes = (
        np.array([1e-3, 1e3, 1e-3, 1e3], dtype),
        np.array([0.004, 0.004, 0.1, 0.1], dtype),
    )
    r, u = jax.vmap(solve)(masses, pushes)
    friction = np.minimum(pushes, 0.005)[:, None] * [0.6, 0.8]
    close(r, np.column_stack([np.full(4, 0.01), -friction]), 1e-6)
    close(u[:, 1:], pushes[:, None] * [0.6, 0.8] - friction, 1e-6)


def test_redundant_contacts_dense_and_sparse():
    rng = np.random.default_rng(0)
    H, mu = rng.normal(size=(12, 8)), rng.uniform(0, 0.8, 4) * [1, 1, 1, 0]
    W, q = H @ H.T, H @ rng.normal(size=8)
    for given in (W, scipy.sparse.csr_array(W)):
        sol = gcp.solve_contact(given, q, mu)
        assert error(W, q, mu, np.asarray(sol.x)) < 1e-5
        assert gcp.solve_contact(given, q, mu, sol).iterations == 0


def stacked_bodies(rng, bodies=30):
    """Stacks of five. Each body has three contacts with what is below, and so redundant ones."""
    H = np.zeros((3 * bodies, 3, bodies, 6))
    for k, rows in enumerate(H):
        frame = np.linalg.qr(np.eye(3) + 0.2 * rng.normal(size=(3, 3)))[0]
        frame *= np.sign(frame[0, 0])
        for body, sign in ((k // 3, 1), (k // 3 - 1, -1))[: 1 + (k // 3 % 5 > 0)]:
            rows[:, body] = sign * np.c_[frame, np.cross(rng.normal(size=3), frame)]
    H, v = H.reshape(9 * bodies, -1), 0.1 * rng.normal(size=(bodies, 6)) - np.eye(6)[0]
    return H @ H.T, H @ v.ravel(), np.full(3 * bodies, 0.5)


def test_the_first_method_solves_sparse_stacks_on_which_newton_steps_alone_stall():
    options, errors = gcp.Options(methods=["active_set"]), []
    for seed in range(12):
        W, q, mu = stacked_bodies(np.random.default_rng(seed))
        sol = gcp.solve_contact(scipy.sparse.csr_array(W), q, mu, options=options)
        errors += [error(W, q, mu, np.asarray(sol.x))] * bool(sol.success)
    assert len(errors) >= 4 and max(errors) < 1e-5


def test_the_gradient_of_a_slide_under_scan():
    def distance(mu):
        def advance(state, _):
            sol = gcp.solve_contact(np.eye(2), jnp.stack([-1.0, state[0]]), mu[None], state[1])
            return (sol.f[1], sol.x), sol.f[1]

        return jax.lax.scan(advance, (1.0, jnp.zeros(2)), length=5)[1].sum()

    close(jax.jit(jax.value_and_grad(distance))(0.3), [0.7 + 0.4 + 0.1, -6])


def test_an_open_contact_has_no_force_whatever_its_velocity(dtype):
    def forces(v):
        return gcp.solve_contact(np.eye(3, dtype=dtype), v, [0.5]).x

    assert not np.any(jax.jacfwd(forces)(np.array([1, 0, 0], dtype)))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_compliance_shares_a_load_and_is_differentiable(form):
    W = form(np.tile(np.diag([2.0, 3]), (2, 2)))  # two contacts at one point

    def first(compliance):
        return gcp.solve_contact(W, [-1.0, 0, -1, 0], [0.5, 0.5], compliance=compliance).x[0]

    close(jax.value_and_grad(first)(0.1), [1 / 4.2, -2 / 4.2**2])
    close(first([0.1, 0.3]), 0.3 / (2 * 1.1 * 1.3 - 2))
    for wrong in (-1, [1, 2, 3]):
        with pytest.raises(ValueError, match="^compliance"):
            first(wrong)


def test_a_heavy_box_rests_on_a_light_one_or_the_solve_fails():
    """In a plane, with two contacts under each box. The upper one is pushed, but not enough."""

    def rows(height):
        return np.array([[0, 1, -1], [1, 0, -height], [0, 1, 1], [1, 0, -height]])

    J = np.block([[rows(-1), 0 * rows(0)], [-rows(1), rows(-1)]])
    v, ratios = np.array([0, -1, 0, 0.2, -1, 0]), np.array([1, 30, 1e3, 1e6])
    mobility = np.tile([1, 1, 1.5], 2) / ratios[:, None] ** np.repeat([0, 1], 3)
    W, q = (a.astype(np.float32) for a in (J * mobility[:, None] @ J.T, J @ v))
    sols = jax.vmap(lambda W: gcp.solve_contact(W, q, np.full(4, 0.6)))(W)
    left = abs(v + mobility * (np.asarray(sols.x) @ J)).max(1)
    assert sols.success[:3].all() and left[np.asarray(sols.success)].max() < 0.02


def test_a_sliding_cubes_gradient_is_that_of_a_point_mass():
    def distance(scene):
        return cubes.final_position(scene, cubes.by_solver(0.0), steps=20)[0][0]

    scenes = np.zeros((4, 8), np.float32)
    scenes[:, 0], scenes[:, 2] = 0.3, [0.2, 0.4, 1, 2]
    with jax.numpy_dtype_promotion("standard"):
        slopes = jax.vmap(jax.grad(distance))(scenes)[:, 0]
    k, slowing = np.arange(1, 21), cubes.GRAVITY * cubes.STEP
    close(slopes, -slowing * cubes.STEP * (k * (scenes[:, 2:3] > 0.3 * slowing * k)).sum(1), 1e-3)


def test_rigid_contacts_get_the_forces_and_derivative_of_a_vanishing_compliance(dtype):
    """Two contacts at one point share the load and the friction, from any start."""
    W = np.tile(np.diag([2.0, 3]), (2, 2)).astype(dtype)

    def forces(mu, start):
        return gcp.solve_contact(W, np.array([-1, 2, -1, 2], dtype), jnp.stack([mu, mu]), start).x

    starts = np.array([[0, 0, 0, 0], [0.5, -0.25, 0, 0]], dtype)
    close(jax.vmap(forces, (None, 0))(dtype(0.5), starts), [[0.25, -0.125] * 2] * 2, 1e-3)
    close(jax.jacrev(forces)(dtype(0.5), starts[1]), [0, -0.25] * 2, 1e-2)


def test_a_block_at_rest_is_solved_from_a_start_with_a_trace_of_friction():
    q = np.array([[-0.2, 10.0**-k] for k in (20, 37, 100, 290)])
    solve = lambda q: gcp.solve_contact(np.eye(2) / 2, q, [0.4], [0.4 - 4e-8, -2e7 * q[1]])  # noqa: E731
    sols = jax.vmap(solve)(q)
    assert sols.success.all()
    close(sols.x, -2 * q)


def test_a_stall_counts_only_within_the_exact_law_and_then_has_no_derivative():
    @dataclasses.dataclass(frozen=True)
    class Stalls(gcp.Method):
        def step(self, problem, x, state):
            return x, state, True

    def force(speed, miss):
        q, start = jnp.array([-1, 0, -speed, 0]), jnp.array([1, 0, 1e-3 + miss, 0])
        sol = gcp.solve_contact(
            np.eye(4), q, [0.5] * 2, start, options=gcp.Options(methods=Stalls())
        )
        return sol.x[2], sol.success

    slopes, solved = jax.vmap(jax.grad(force, has_aux=True), (None, 0))(
        1e-3, np.array([3e-7, 3e-6])
    )
    assert solved.tolist() == [True, False] and np.isnan(slopes).all()
