"""The unit of a live stream."""

import numpy as np
import pytest
from data import made
from numpy.testing import assert_allclose

from jeeg.data.dataset import Shape
from jeeg.data.settings import DataSettings
from jeeg.data.streaming import LiveData


def windows_of(x, unit):
    settings = DataSettings(windows=(1, 0.1), band=(4, 30), filter="causal")
    stream = LiveData(Shape(("a", "b"), tuple(made.CH_NAMES), 100, 100), settings, None, {"unit": unit})
    return np.array([stream.trials.X[0] for _ in stream.advance(x)])


@pytest.mark.parametrize(("unit", "scale"), [("V", 1e-6), ("uV", 1)])
@pytest.mark.parametrize("n_zeros", [0, 99, 250])
def test_unit_is_judged_on_signal_and_not_on_leading_zeros(unit, scale, n_zeros):
    offset = 20_000  # the jump to it is as large in volts as a step of EEG can be in µV
    x = np.c_[np.zeros((3, n_zeros)), offset + made.noise(3, 300)] * scale
    stated = windows_of(x, unit)
    assert 3 < stated[-1].std() < 30
    assert_allclose(windows_of(x, "auto")[1:], stated[1:], rtol=1e-5)
