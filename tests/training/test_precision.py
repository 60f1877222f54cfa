import jax
import numpy as np
import pytest
import tiny
from gradients import normal

import jeeg
from jeeg import ops
from jeeg.ops import backend


def test_a_convolutions_factors_are_rounded():
    x, kernel = normal(2, 30, 4), normal(3, 4, 5)
    rounded = ops.conv1d(*(a.astype(jax.numpy.bfloat16).astype(np.float32) for a in (x, kernel)))
    assert abs(rounded - ops.conv1d(x, kernel)).max() > 1e-3
    for native, tolerance in ((False, 1e-5), (True, 4e-2)):
        with backend.bfloat16_products(), ops.native_forms(native):
            found = jax.jit(lambda x, kernel: ops.conv1d(x, kernel))(x, kernel)
        assert found.dtype == np.float32
        np.testing.assert_allclose(found, rounded, atol=tolerance)


def test_training_in_bfloat16_stays_near_float32(recording, pooled, tmp_path):
    jeeg.run(tiny.config(recording, seeds=1, train__precision="bfloat16"), tmp_path, report=False)
    low, full = (jeeg.load_model(folder, seed=0).predict_proba(recording) for folder in (tmp_path, pooled))
    assert low == pytest.approx(full, abs=0.1) and abs(low - full).max() > 1e-5
