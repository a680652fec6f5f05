import re

import jax
import numpy as np
import pytest

from cmm_jax.runtime.threads import solve_positive


def batched_lapack_calls(solve, *arguments):
    text = jax.jit(solve).lower(*arguments).as_text()
    return re.findall(r"custom_call @lapack.* : \(tensor<\d+x\d+x\d+", text)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="LAPACK serves the CPU")
def test_a_batch_of_systems_never_reaches_lapack_whole():
    rng = np.random.default_rng(0)
    roots, sides = rng.normal(size=(3, 7, 5, 9)), rng.normal(size=(3, 7, 5, 2))
    matrices = roots @ roots.swapaxes(2, 3)
    twice = jax.vmap(jax.vmap(solve_positive))
    with jax.enable_x64(True):
        np.testing.assert_allclose(twice(matrices, sides), np.linalg.solve(matrices, sides))
        assert batched_lapack_calls(jax.numpy.linalg.solve, matrices, sides)
        assert not batched_lapack_calls(twice, matrices, sides)
