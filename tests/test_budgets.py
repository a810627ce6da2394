"""Compile time follows the number of lowered operations, so each program has a budget of them."""

import re

import jax
import pytest

from benchmarks import first_call

# A little above the counts on JAX 0.10.2 and 0.12.2.
BUDGETS = {
    "NCP, jit": 2650,
    "NCP, jit, vmap": 3300,
    "NCP, jit, vmap, active_set": 1950,
    "QP, jit, grad, vmap": 6900,
    "QP, jit, grad, vmap, interior": 4300,
}


@pytest.mark.parametrize("case", BUDGETS)
def test_a_program_stays_within_its_budget(case):
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        function, data = first_call.program(case, "ours")
        text = jax.jit(function).lower(data).as_text()
    count = len(re.findall(r"= \"?stablehlo\.(?!constant|broadcast_in_dim)", text))
    assert BUDGETS[case] / 2 < count <= BUDGETS[case]
