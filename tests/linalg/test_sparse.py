"""The program's own sparse LU, against NumPy and against the dense Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import gcp_jax as gcp
from gcp_jax._linalg import sparse
from gcp_jax._linalg.control import Target, standard_arithmetic
from gcp_jax._linalg.sparse import Sparse
from gcp_jax._linalg.sparse.structure import Structure
from tests.helpers import as_for_an_accelerator, close, counting_compilations, each_lane

SIZE, COUNT = 40, 3


def random_matrices(kind, seed=0):
    """Of one pattern, with a dense row and a dense column, in a random order."""
    rng, eye = np.random.default_rng(seed), np.eye(SIZE)
    is_entry = rng.random((SIZE, SIZE)) < 0.04
    is_entry[0], is_entry[:, 1] = True, True
    A = is_entry * rng.normal(size=(COUNT, SIZE, SIZE)) / 4 + 2 * eye
    if kind == "zero diagonal":
        A = np.roll(A, 1, axis=1)
    if kind == "badly scaled":
        A = 10 ** rng.uniform(-4, 4, (SIZE, 1)) * A
    if kind == "singular":
        A[:, 5] = A[:, 6]
    order = rng.permutation(SIZE)
    return A[:, order][:, :, order]


def of_each(function, A, target, *vectors):
    rows, columns = np.nonzero(A[0])
    structure = Structure.of(rows, columns, SIZE)
    entries = np.stack([structure.laid_out(one[rows, columns]) for one in A])
    arrays = entries, *(b.astype(A.dtype) for b in vectors)
    return each_lane(
        lambda a, *b: function(Sparse(a, target, structure), *b), *arrays, target=target
    )


@pytest.mark.parametrize("target", [Target.CPU, Target.ACCELERATOR])
@pytest.mark.parametrize("kind", ["plain", "zero diagonal", "badly scaled"])
def test_solves_match_numpy_without_the_dense_lu(kind, target, dtype, monkeypatch):
    monkeypatch.setattr(Sparse, "with_pivots", lambda *_: None)
    A, x = random_matrices(kind), np.random.default_rng(1).normal(size=(COUNT, SIZE))
    b = np.einsum("bij,bj->bi", A, x)

    def both(matrix, x, b):
        return matrix @ x, matrix.T @ x, matrix.solve(b)

    image, transposed, found = of_each(both, A.astype(dtype), target, x, b)
    tol = 1e-8 if dtype == np.float64 else 2e-3
    close(found, x, tol)
    close(image / abs(A).sum(2), b / abs(A).sum(2), tol)
    close(transposed / abs(A).sum(1), np.einsum("bij,bi->bj", A, x) / abs(A).sum(1), tol)


@pytest.mark.parametrize("target", [Target.CPU, Target.ACCELERATOR])
def test_a_singular_system_gets_its_least_squares_answer_and_no_other(target, monkeypatch):
    monkeypatch.setattr(Sparse, "with_pivots", lambda *_: None)
    A, b = random_matrices("singular"), np.random.default_rng(1).normal(size=(COUNT, SIZE))

    def both(matrix, b):
        return matrix.least_squares(b, b == b), matrix.solve(b)

    least, plain = of_each(both, A, target, b)
    close(A @ least[..., None], A @ np.linalg.pinv(A) @ b[..., None], 1e-5)
    assert not (abs(plain).max(1) < 1e10).any()


@pytest.mark.parametrize("target", [Target.CPU, Target.ACCELERATOR])
@pytest.mark.parametrize(("size", "density", "width"), [(1, 0, 1), (37, 0.02, 1), (37, 0.3, 4)])
@standard_arithmetic()
def test_the_factors_need_no_refinement(size, density, width, target, monkeypatch):
    monkeypatch.setattr(sparse, "refined", lambda _, inverse, __, b: inverse(b))
    rng = np.random.default_rng(size)
    A = (rng.random((size, size)) < density) * rng.normal(size=(size, size)) + 5 * np.eye(size)
    structure, (b, shift) = Structure.of(*A.nonzero(), size), rng.uniform(1, 2, (2, 2 * size))
    matrix = Sparse(jnp.asarray(structure.laid_out(A[A.nonzero()])), target, structure)
    assert matrix.schedule.width == (width if target is Target.CPU else 1)
    close(
        jax.jit(lambda b: matrix._without_pivoting()(b))(b[:size]),
        np.linalg.solve(A, b[:size]),
        1e-12,
    )
    skew = np.block([[0 * A, A], [-A.T, 0 * A]]) + np.diag(shift)
    found = jax.jit(lambda b: matrix.skew().plus_diagonal(shift).without_pivoting()(b))(b)
    close(found, np.linalg.solve(skew, b), 1e-12)


def test_cyclic_reduction_has_few_levels():
    chain = scipy.sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(4096, 4096))
    assert Structure.of(*chain.nonzero(), 4096).schedule(True).levels.max() < 20


@pytest.mark.parametrize("kind", ["plain", "zero diagonal", "badly scaled", "singular"])
def test_results_and_derivatives_match_the_dense_ones(kind, dtype):
    A, root = random_matrices(kind, 2)[0].astype(dtype), np.linspace(1, 2, SIZE, dtype=dtype)

    def solve(scale, jacobian):
        def F(x):
            return A @ (x + x**3 / 10 - scale * root)

        options = gcp.Options(jacobian=jacobian, methods=["active_set", "trust_region"])
        sol = gcp.solve_mcp(F, root, lower=-np.inf, options=options)
        return A @ (sol.x + sol.x**3 / 10) / abs(A).sum(1), sol.success

    expected, tol = A @ root / abs(A).sum(1), 1e-6 if dtype == np.float64 else 2e-3
    for jacobian in ("sparse", "dense"):
        one = dtype(1)
        value, slope, success = jax.jvp(lambda a, j=jacobian: solve(a, j), (one,), (one,), True)
        assert success
        close([value, slope], [expected] * 2, tol)


@pytest.mark.parametrize("width", [12, 70])
def test_a_sparse_qp_with_long_rows_has_a_gradient_in_reverse_mode(width):
    size, options = 80, gcp.Options(jacobian="sparse", methods="interior")
    P = 4 * np.eye(size) + np.eye(size, k=1) + np.eye(size, k=-1)
    A = np.array([np.arange(size) < width, np.arange(size) >= size - 12], float)

    def first(b):
        matrices = scipy.sparse.csc_array(P), scipy.sparse.csc_array(A)
        return gcp.solve_qp(matrices[0], np.ones(size), matrices[1], b, b, options=options).x[0]

    inverse = np.linalg.inv(np.block([[P, A.T], [A, np.zeros((2, 2))]]))
    close(jax.vmap(jax.grad(first))(np.eye(2)), [inverse[0, size:]] * 2)


def rope(load, options=None, size=120):
    def F(x):
        return {"height": load - jnp.diff(jnp.pad(x["height"], 1), 2) + x["height"] ** 3}

    start = {"height": jnp.zeros(size, load.dtype)}
    return gcp.solve_mcp(F, start, lower=-0.2, options=options or gcp.Options())


def test_the_default_is_sparse_where_that_pays_and_says_so():
    load = np.linspace(0, 0.02, 120)
    sol, dense = rope(load), rope(load, gcp.Options(jacobian="dense"))
    assert "sparse Jacobian" in str(sol) and "dense Jacobian" in str(dense)
    close(sol.x["height"], dense.x["height"])
    with counting_compilations() as compilations:
        assert rope(0 * load).success
    assert not compilations
    assert rope(load[:20], size=20).jacobian is None
    assert gcp.solve_ncp(lambda x: x + x.mean() - 1, 0 * load).jacobian is None


def test_the_default_has_a_gradient_in_an_entry_that_happens_to_be_zero():
    def total(M):
        options = gcp.Options(methods="active_set")
        return gcp.solve_ncp(lambda x: M @ x - 1, np.ones(120), options=options).x.sum()

    close(jax.grad(total)(np.eye(120)), -np.ones((120, 120)))


def test_a_sparse_batch_is_exported_with_its_gradient_and_is_the_same_in_lanes(monkeypatch):
    options, loads = gcp.Options(methods=["active_set", "interior"]), np.linspace(0.001, 0.02, 5)

    def slopes():
        return jax.jit(jax.vmap(jax.grad(lambda a: rope(a, options).x["height"].sum())))

    exported = jax.export.export(slopes())(loads)
    assert "callback" not in exported.mlir_module()
    options, expected = gcp.Options(jacobian="dense", methods=options.methods), exported.call(loads)
    close(slopes()(loads), expected, 1e-5)
    options = gcp.Options(methods="interior")
    as_for_an_accelerator(monkeypatch)
    close(slopes()(loads), expected, 1e-5)


def test_the_curvature_test_tells_a_minimum_from_a_saddle():
    def status(sign):  # along the constraints, the curvature has this sign
        def objective(x):
            return jnp.sum(x[::2] ** 2 * (1 + sign * (np.arange(40) == 7) * 2) - x[1::2] ** 2 / 2)

        options = gcp.Options(methods="active_set")
        sol = gcp.minimize(
            objective, np.ones(80), equalities=lambda x: x[::2] - x[1::2], options=options
        )
        assert sol.jacobian == 1 and sol.is_local_minimum == sol.success
        return sol.status

    assert (status(1.0), status(-1.0)) == (gcp.Status.SUCCESS, gcp.Status.SADDLE_POINT)


@pytest.mark.parametrize("jacobian", ["auto", "dense"])
def test_newton_steps_solve_a_path_with_a_binding_zero_lower_bound(jacobian):
    """The linear New Keynesian model, against backward induction."""
    natural = 0.01 - 0.02 * 0.8 ** np.arange(40)

    def F(z):
        gap, inflation, rate = z
        later_gap, later = (jnp.append(a[1:], 0) for a in (gap, inflation))
        euler = gap - later_gap + rate - later - natural
        return jnp.stack(
            [euler, inflation - 0.99 * later - 0.1 * gap, rate - natural - 1.5 * inflation]
        )

    options, lower = (
        gcp.Options(jacobian=jacobian, methods="active_set"),
        [[-np.inf], [-np.inf], [0]],
    )
    sol = gcp.solve_mcp(F, np.zeros((3, 40)), lower=np.array(lower), options=options)
    gap = inflation = 0
    for rate in natural[natural < 0][::-1]:
        gap += inflation + rate
        inflation = 0.99 * inflation + 0.1 * gap
    assert sol.success and sol.iterations <= 7
    close(sol.x[:, 0], [gap, inflation, 0])


def test_degenerate_lps_are_solved_without_pivots(monkeypatch):
    """Near their solutions the Newton matrix is singular but for its ridge."""
    monkeypatch.setattr(Sparse, "with_pivots", lambda *_: None)
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array((40, 120), density=0.05, rng=rng).ceil()
    x = rng.integers(1, 5, (12, 120)) * (rng.random((12, 120)) < 0.15)
    costs, b = rng.integers(1, 4, (12, 120)).astype(float), x @ A.T
    sols = jax.vmap(lambda c, b: gcp.solve_qp(None, c, A, b, b, lower=0))(costs, b)
    assert sols.success.all()
    least = [scipy.optimize.linprog(c, A_eq=A, b_eq=b).fun for c, b in zip(costs, b, strict=True)]
    close(sols.objective, least)


def test_a_huge_pattern_is_left_to_the_host():
    def diagonal(size):
        return Structure.of(np.arange(size), np.arange(size), size).if_it_fits()

    assert diagonal(10_000) and not diagonal(100_000)


def test_the_default_jacobian_calls_no_host_where_the_dense_one_would_not():
    def shares(target):  # a few long rows, whose factors would fill in
        cost = lambda x: jnp.sum(jnp.cosh(x - target))  # noqa: E731
        return gcp.minimize(cost, 0 * target, equalities=lambda x: x.sum(1) - 1, lower=0).x

    assert "callback" not in str(jax.make_jaxpr(shares)(np.ones((14, 130))))
