import numpy as np
from numpy.testing import assert_allclose

from jeeg.explain.kernels import describe_kernels
from jeeg.explain.stem_signal import compute_stem_signal


def test_an_evoked_response_shows_in_the_waveform_and_an_oscillation_in_the_power():
    y = np.arange(400) % 2
    x = np.random.default_rng(0).normal(size=(400, 2, 100))
    x[y == 1, 0, 40] += 20
    x[y == 1, 1, 50:] *= 3
    # The first kernel passes its first tap, so its output comes 2 samples after the middle of its window.
    weights = np.zeros((2, 2, 5))
    weights[0, 0, 0] = 7
    weights[1, 1, 2] = 7
    kernels = describe_kernels(weights, x, y, gain=np.ones((2, 1)), sfreq=100)
    output = compute_stem_signal(kernels, x, y, n_classes=3, sfreq=100, tmin=-0.1)

    evoked, oscillation = np.argsort(output.filters)
    assert_allclose(output.times[output.waveforms[evoked, 1].argmax()], -0.1 + 0.40 + 0.02)
    assert_allclose(output.power[evoked, 1], output.power[evoked, 0], rtol=0.2)
    power_ratio = output.power[oscillation, 1] / output.power[oscillation, 0]
    assert_allclose(power_ratio[[20, 80]], [1, 9], rtol=0.2)
    assert_allclose(output.power[oscillation, :2].mean(), 1, rtol=0.05)
    assert np.isnan(output.power[:, 2]).all()  # the third class has no trials
