"""Printing, histories, the live table and plots."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import gcp_jax as gcp
from gcp_jax import Phase
from gcp_jax.problems import billups
from tests.helpers import close


def line(slope, options=None):
    return gcp.solve_ncp(lambda x: slope * x - 1, 0.0, options=options or gcp.Options())


@pytest.fixture(scope="module")
def batch():
    return jax.vmap(line)(np.array([1.0, 2.0, -1.0, np.nan]))


@pytest.fixture(scope="module")
def recorded():
    return gcp.solve_ncp(
        billups.F,
        0.0,
        options=gcp.Options(
            history=True, max_iterations=90, active_set_start=False, interior=False
        ),
    )


def test_a_solution_prints_a_summary():
    text = str(line(2.0))
    assert all(
        part in text for part in ("SUCCESS", "residual 0.00e+00", "2 evaluations", "x = 0.5")
    )


def test_a_batch_prints_counts_by_status(batch):
    parts = ("batch of 4", "SUCCESS: 2", "INFEASIBLE: 1", "INVALID_START: 1", "worst residual inf")
    assert all(part in repr(batch) for part in parts)


def test_printing_is_safe_while_traced_and_for_shapes():
    texts = []
    shapes = jax.eval_shape(lambda slope: (sol := line(slope), texts.append(str(sol)))[0], 1.0)
    assert texts[0].startswith("Solution(x=")
    assert "ShapeDtypeStruct" in str(shapes)


def test_history_follows_the_recovery(recorded):
    history, last = recorded.history, int(recorded.iterations)
    assert history.merit.shape == (91,)
    close(history.merit[0], gcp.merit(billups.F, None, 0.0), 1e-12)
    assert abs(history.residual[last] - recorded.residual) < 1e-15
    assert history.phase[0] == Phase.START
    proximal = np.asarray(history.phase) == Phase.SCALED_PROXIMAL
    assert proximal.any()
    assert (history.radius[proximal] > 0).all()
    assert np.isnan(history.merit[last + 1 :]).all()
    assert (history.phase[last + 1 :] == -1).all()


def test_verbose_prints_a_table_for_each_instance(capsys):
    options = gcp.Options(verbose=True)
    jax.block_until_ready(jax.jit(jax.vmap(lambda s: line(s, options)))(np.array([1.0, 2.0])))
    jax.effects_barrier()
    rows = [row.split() for row in capsys.readouterr().out.splitlines()]
    assert [row[0] for row in rows] == ["iter", "0", "1"] * 2
    assert rows[1][2:4] == ["2.00e+00", "1.00e+00"]


def test_neither_leaves_a_trace_when_off():
    program = str(jax.make_jaxpr(line)(1.0))
    assert "callback" not in program
    assert "[501]" not in program


def test_plots_show_the_data(recorded, batch):
    drawn = gcp.plot.convergence(recorded).axes[0].lines[0].get_ydata()
    close(drawn, recorded.history.residual[: recorded.iterations + 1])
    assert sum(bar.get_height() for bar in gcp.plot.batch(batch).axes[0].patches) == 4
    plt.close("all")
    with pytest.raises(ValueError, match="history=True"):
        gcp.plot.convergence(line(1.0))
