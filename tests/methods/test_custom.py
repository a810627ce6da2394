"""A user's own `Method`."""

import dataclasses
import pickle
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import gcp_jax as gcp
from gcp_jax._batching import chunks
from tests.helpers import as_for_an_accelerator, close, enumerate_solutions, monotone_lcps


@dataclasses.dataclass(frozen=True)
class GaussSeidel(gcp.Method):
    sweeps: int = 400

    def init(self, problem, x):
        return {"count": 0, "diagonal": jnp.diag(problem.jacobians(x)[0])}

    def step(self, problem, x, state):
        def update(i, x):
            moved = x[i] - problem.F(x)[i] / state["diagonal"][i]
            return x.at[i].set(jnp.clip(moved, problem.lower[i], problem.upper[i]))

        count = state["count"] + 1
        return (
            jax.lax.fori_loop(0, len(x), update, x),
            state | {"count": count},
            count >= self.sweeps,
        )


@dataclasses.dataclass(frozen=True)
class Newton(gcp.Method):
    """On min(F, G)."""

    def step(self, problem, x, state):
        (of_f, of_g), f, g = problem.jacobians(x), problem.F(x), problem.G(x) - problem.lower
        matrix = jnp.where((f < g)[:, None], of_f, of_g)
        return x - jnp.linalg.solve(matrix, jnp.minimum(f, g)), state, False


@dataclasses.dataclass(frozen=True)
class Returns(gcp.Method):
    """Whatever `result(x)` is."""

    result: object

    def step(self, problem, x, state):
        return self.result(x)


def lcps(dtype, count=5, size=4):
    M, q = monotone_lcps(count, size)
    M = (M + M.mT) / 2 + np.eye(size)
    bounds = np.zeros(size), np.full(size, np.inf)
    x = [next(enumerate_solutions(*one, *bounds)) for one in zip(M, q, strict=True)]
    return M.astype(dtype), q.astype(dtype), np.array(x)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_alone_it_solves_one_or_a_batch_and_has_the_gradient(wrap, dtype):
    M, q, expected = lcps(dtype)

    def solve(M, q):
        return gcp.solve_lcp(M, q, options=gcp.Options(methods=GaussSeidel()))

    one, sols = wrap(solve)(M[0], q[0]), wrap(jax.vmap(solve))(M, q)
    assert one.success and sols.success.all() and sols.x.dtype == dtype
    assert "finished by a custom method (5)" in str(sols)
    close([one.x, *sols.x], [expected[0], *expected], 1e-4)
    slopes = wrap(jax.vmap(jax.grad(lambda M, q: solve(M, q).x.sum(), 1)))(M, q)
    for a, free, found in zip(M, expected > 0, np.asarray(slopes), strict=True):
        close(found[free], -np.linalg.solve(a[free][:, free].T, np.ones(free.sum())), 1e-4)
        assert not found[~free].any()


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_first_it_hands_on_what_it_leaves_and_last_it_takes_what_is_left(wrap):
    M, q, expected = lcps(np.float32)
    q[0], expected[0] = 1, 0

    def solve(*methods):
        options = gcp.Options(methods=methods, history=True)
        return wrap(jax.vmap(lambda M, q: gcp.solve_lcp(M, q, np.ones(4, "f"), options=options)))(
            M, q
        )

    first = solve(GaussSeidel(sweeps=2), "trust_region")
    assert first.success.all() and first.method[0] == 7 and 0 in first.method
    assert (first.history.phase[:, 1] == gcp.Phase.CUSTOM).all()
    skew = np.triu(np.full((4, 4), 0.1, "f"), 1)
    M, options = M + skew - skew.T, gcp.Options(methods="active_set")  # for which dual is no use
    last = solve("dual", GaussSeidel())
    assert last.success.all() and (last.method == 7).all()
    close(first.x, expected, 1e-4)
    close(last.x, jax.vmap(lambda M, q: gcp.solve_lcp(M, q, options=options).x)(M, q), 1e-4)


@pytest.mark.parametrize("jacobian", ["dense", "sparse", "matrix-free"])
def test_it_gets_both_jacobians_as_arrays(jacobian):
    def solve(c):
        options = gcp.Options(methods=[Newton()], jacobian=jacobian)
        return gcp.solve(lambda x: x**2 - c, lambda x: x**3 - 1, jnp.full(3, 3.0), options=options)

    sols = jax.vmap(solve)(np.array([[4.0, 9, 0.25], [0.5, 16, 4]]))
    assert sols.success.all()
    close(sols.x, [[2, 3, 1], [1, 4, 2]])


def test_it_runs_on_front_ends_and_in_an_accelerators_lanes(monkeypatch):
    options = gcp.Options(methods=Newton())
    close(gcp.solve_qp(scipy.sparse.eye_array(2), [-2.0, 1], lower=0, options=options).x, [2, 0])
    close(gcp.minimize(lambda x: jnp.exp(x) - 2 * x, 1.0, options=options).x, np.log(2))
    as_for_an_accelerator(monkeypatch)
    M, q, expected = lcps(np.float64, count=7)
    options = gcp.Options(methods=[GaussSeidel(3), Newton()])
    close(jax.jit(jax.vmap(lambda M, q: gcp.solve_lcp(M, q, options=options).x))(M, q), expected)


@pytest.mark.parametrize(
    ("result", "status"),
    [
        (lambda x: (x, None, False), "MAX_ITERATIONS"),
        (lambda x: (0 * x + 1.9, None, True), "STALLED"),
        (lambda x: (-0 * x - 2, None, True), "STALLED"),  # a root, but outside the bounds
        (lambda x: (x * jnp.nan, None, False), "STALLED"),
        (lambda x: (x * jnp.inf, None, False), "STALLED"),
        (lambda x: (0 * x + 2, None, True), "SUCCESS"),
    ],
)
def test_only_the_judge_finds_a_success_and_the_best_point_is_kept(result, status):
    options = gcp.Options(methods=Returns(result), max_iterations=9)
    sol = gcp.solve_ncp(lambda x: x**2 - 4, np.float32(1.95), options=options)
    assert gcp.Status(int(sol.status)).name == status
    close(sol.x, 2 if sol.success else 1.95)
    assert status != "MAX_ITERATIONS" or (sol.iterations, sol.evaluations) == (9, 10)


def test_running_off_along_a_tail_is_no_success():
    options = gcp.Options(methods=Returns(lambda x: (x + 5, None, False)), max_iterations=200)
    for dtype in (np.float32, np.float64):
        assert not gcp.solve_ncp(lambda x: -jnp.exp(-x), dtype(1), options=options).success


@pytest.mark.parametrize(
    "result",
    [
        lambda x: (x[1:], None, False),
        lambda x: (x, None),
        lambda x: x,
        lambda x: (x, 1.0, False),
        lambda x: (x, None, x > 0),
    ],
)
def test_a_wrong_result_is_named(result):
    with pytest.raises(ValueError, match=r"Returns.step returned .* but must return .*float\[3\]"):
        gcp.solve_ncp(jnp.exp, np.ones(3), options=gcp.Options(methods=Returns(result)))


def test_what_cannot_be_listed_is_refused_and_the_rest_can_be_stored():
    with pytest.raises(TypeError, match="Returns cannot be hashed .* frozen=True"):
        gcp.Options(methods=[Returns(np.ones(2))])
    with pytest.raises(ValueError, match="any instance of a subclass of gcp_jax.Method"):
        gcp.Options(methods=[Newton])
    options = gcp.Options(methods=[GaussSeidel(3), "interior"])
    assert pickle.loads(pickle.dumps(options)) == options


def test_it_may_print_and_draw_random_numbers(capsys):
    @dataclasses.dataclass(frozen=True)
    class Guess(gcp.Method):
        def init(self, problem, x):
            return jax.random.key(0)

        def step(self, problem, x, key):
            jax.debug.print("guess")
            key, own = jax.random.split(key)
            return jax.random.randint(own, x.shape, 0, 4).astype(x.dtype), key, False

    solve = jax.vmap(
        lambda c: gcp.solve_ncp(lambda x: x - c, 9.0, options=gcp.Options(methods=Guess()))
    )
    close(jax.jit(solve)(np.array([1.0, 2, 3])).x, [1, 2, 3])
    jax.effects_barrier()
    assert "guess" in capsys.readouterr().out


def test_a_changed_field_takes_effect():
    class Projection(gcp.Method):
        rate = 0.0

        def step(self, problem, x, state):
            return x - self.rate * problem.F(x), state, False

    method = Projection()
    options = gcp.Options(methods=method, max_iterations=5)
    assert not gcp.solve_ncp(lambda x: x - 3, 1.0, options=options).success
    method.rate = 1.0
    close(gcp.solve_ncp(lambda x: x - 3, 1.0, options=options).x, 3)


def test_an_ordered_print_is_refused_as_in_f():
    def loud(x):
        jax.debug.print("{}", x, ordered=True)
        return x, None, False

    with pytest.raises(ValueError, match="Returns.*ordered=True"):
        gcp.solve_ncp(jnp.sin, 1.0, options=gcp.Options(methods=Returns(loud)))


def test_with_a_callback_it_gets_one_thread_in_a_stream(monkeypatch):
    threads = []

    def on_host(x):
        threads.append(sum(t.name.startswith("ThreadPool") for t in threading.enumerate()))
        return np.full_like(x, 2)

    method = Returns(
        lambda x: (jax.pure_callback(on_host, x, x, vmap_method="sequential"), None, False)
    )
    options = gcp.Options(methods=method)
    monkeypatch.setattr(chunks, "thread_count", lambda _: 4)
    solve = lambda c: gcp.solve_ncp(lambda x: c * (x - 2), 1.0, options=options)  # noqa: E731
    assert gcp.solve_batch(solve, np.arange(1.0, 7), chunk_size=1).success.all()
    assert max(threads) <= 1
