"""The program for a GPU: what its lowering holds, and its answers when it is run on the CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcp_jax as gcp
from benchmarks.problems import families
from gcp_jax._batching import table
from tests.helpers import as_for_an_accelerator, close, monotone_lcps


def for_cuda(function, *shapes):
    traced = jax.jit(function).trace(*(jax.ShapeDtypeStruct(s, np.float32) for s in shapes))
    return traced.lower(lowering_platforms=("cuda",)).as_text()


def test_every_lu_is_batched_and_square_and_no_svd_is():
    loss = jax.grad(lambda M, q: jax.vmap(gcp.solve_lcp)(M, q).x.sum())
    text = for_cuda(loss, (512, 64, 64), (512, 64))
    shapes = [s.split("x")[:-1] for s in re.findall(r"getrf_ffi.*? : \(tensor<([^>]*)>", text)]
    assert shapes and all(len(shape) == 3 and shape[1] == shape[2] for shape in shapes)
    assert "gesvd" not in text
    paper = jax.vmap(lambda M, q: gcp.solve_lcp(M, q, options=gcp.Options.paper()).x)
    svds = re.findall(r"gesvd\w*_ffi.*? : \(tensor<([^>]*)>", for_cuda(paper, (9, 20, 20), (9, 20)))
    assert svds == ["20x20xf64"]


@pytest.mark.parametrize("size", [4, 32])
def test_a_pass_of_the_common_stage_goes_to_the_host_once(size, default_methods, monkeypatch):
    """Without the judge, which follows it, there are the loops over the methods and the passes."""
    default_methods("active_set")
    monkeypatch.setattr(table._Queue, "judged", lambda self, plan, rows, *_: rows)
    text = for_cuda(jax.vmap(lambda c: gcp.solve_ncp(lambda x: x**3 - c - 1, c)), (300, size))
    assert re.findall(r"stablehlo\.(while|case|if)\b", text) == ["while", "while"]


@pytest.mark.parametrize("is_shared", [True, False])
def test_a_qp_layer_and_its_gradient_have_few_loops_and_branches(is_shared):
    """Each test of a loop or a branch is a trip to the host."""
    axis, batch = (None, ()) if is_shared else (0, (512,))

    def lowered(transform, methods):
        def solve(P, q, A):
            return gcp.solve_qp(P, q, A, u=1.0, options=gcp.Options(methods=methods)).x

        loss = transform(lambda *arrays: jax.vmap(solve, (axis, 0, axis))(*arrays).sum())
        text = for_cuda(loss, (*batch, 50, 50), (512, 50), (*batch, 25, 50))
        assert "callback" not in text
        return tuple(len(re.findall(rf"stablehlo\.({op})\b", text)) for op in ("while", "case|if"))

    # Most are the judge's, inside branches that only a doubtful instance takes.
    assert lowered(lambda f: f, "dual") == (11, 3)
    loops, branches = lowered(lambda f: jax.grad(f, 1), "dual")
    assert loops <= 21 and branches <= 7
    loops, branches = lowered(lambda f: jax.grad(f, 1), None)
    assert loops <= 33 and branches <= 16


@pytest.mark.parametrize(("chosen", "expected"), [(None, "HIGHEST"), ("tensorfloat32", "HIGH,")])
def test_products_in_f_have_full_precision_unless_the_user_chose(chosen, expected):
    M = np.eye(8, dtype=np.float32)
    with jax.default_matmul_precision(chosen):
        text = for_cuda(jax.vmap(lambda q: gcp.solve_ncp(lambda x: M @ x + q, q)), (64, 8))
    products = re.findall(r"stablehlo.dot_general.*", text)
    of_f = [product for product in products if "tensor<8x8xf32>" in product]
    assert of_f and all(expected in product for product in of_f)
    assert all("HIGHEST" in product for product in products if product not in of_f)


def test_its_driver_and_solvers_give_the_defaults_answers(monkeypatch):
    size = 16  # past elimination, which the CPU's pool shares
    easy, flat = monotone_lcps(20, size), families.linear_programs(20, size // 2, size // 2, 0).args
    M, q = map(np.concatenate, zip(easy, flat, strict=True))

    def results():
        def loss(q):
            sols = jax.vmap(gcp.solve_lcp)(M, q)
            return jnp.sum(sols.x[:20] ** 2), sols

        jax.clear_caches()
        return jax.jit(jax.grad(loss, has_aux=True))(q)

    gradient, sols = results()
    as_for_an_accelerator(monkeypatch)
    other_gradient, others = results()
    assert others.success.all()
    close(others.x[:20], sols.x[:20])
    close(other_gradient[:20], gradient[:20])
    close(*(np.sum((q * s.x)[20:, : size // 2], axis=1) for s in (others, sols)), 1e-5)


@pytest.mark.parametrize("axis", [None, 0])
def test_its_qp_layer_gives_the_defaults_answers(axis, monkeypatch):
    rng, options = np.random.default_rng(0), gcp.Options(methods="dual")
    own = () if axis is None else (12,)
    root, A = rng.normal(size=(*own, 16, 16)), rng.normal(size=(*own, 20, 16))
    P, q = root @ root.mT + np.eye(16), 9 * rng.normal(size=(12, 16))

    def loss(P, q, A):
        x = gcp.solve_qp(P, q, A, -1, 1, options=options).x
        return x @ x, x

    def results():
        jax.clear_caches()
        return jax.vmap(jax.grad(loss, 1, has_aux=True), (axis, 0, axis))(P, q, A)

    expected = results()
    as_for_an_accelerator(monkeypatch)
    assert np.any(expected[0])
    close(results(), expected)
