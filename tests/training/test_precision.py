import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tiny
from gradients import normal

import jeeg
from jeeg import ops
from jeeg.ops import backend


@pytest.mark.parametrize(("xla_ops", "tolerance"), [(False, 1e-5), (True, 4e-2)])
def test_bfloat16_rounds_the_operands_of_a_convolution(xla_ops, tolerance):
    x = normal(2, 30, 4)
    kernel = normal(3, 4, 5)
    expected = ops.conv1d(*(array.astype(jnp.bfloat16).astype(np.float32) for array in (x, kernel)))
    assert abs(expected - ops.conv1d(x, kernel)).max() > 1e-3
    with backend.bfloat16_products(), ops.force_xla_ops(xla_ops):
        actual = jax.jit(lambda x, kernel: ops.conv1d(x, kernel))(x, kernel)
    assert actual.dtype == np.float32
    np.testing.assert_allclose(actual, expected, atol=tolerance)


def test_training_in_bfloat16_is_close_to_float32(recording, pooled, tmp_path):
    jeeg.run(tiny.config(recording, seeds=1, train__precision="bfloat16"), tmp_path, report=False)
    in_bfloat16 = jeeg.load_model(tmp_path, seed=0).predict_proba(recording)
    in_float32 = jeeg.load_model(pooled, seed=0).predict_proba(recording)
    assert 1e-5 < abs(in_bfloat16 - in_float32).max() <= 0.1
