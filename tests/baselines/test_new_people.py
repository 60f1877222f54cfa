"""The features for new people, against plain definitions."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import signal

from jeeg.baselines.gain_invariant import Coherency, RelativePower
from jeeg.baselines.minirocket import MiniRocketFeatures


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def test_no_feature_changes_with_the_gain_of_a_channel():
    X = noise(3, 4, 512)
    gains = np.exp(5 * noise(3, 4, 1))
    for step in (RelativePower(128.0), Coherency(128.0)):
        assert_allclose(step.transform(gains * X), step.transform(X), atol=1e-4)
        assert np.isfinite(step.transform(0 * X)).all()


def test_the_slope_is_the_exponent_of_a_power_law_and_the_shares_add_up():
    freqs = np.maximum(np.fft.rfftfreq(12800, 1 / 128), 0.1)
    X = np.fft.irfft(np.fft.rfft(noise(1, 1, 12800)) * freqs**-0.75)  # the power falls as f^-1.5
    edges = (2.0, 4.0, 6.0, 9.0, 13.0, 20.0, 30.0)
    (features,) = RelativePower(128.0, edges).transform(X)
    assert_allclose(features[0], -1.5, atol=0.1)
    assert_allclose(np.exp(features[1:7]).sum(), 1, rtol=1e-5)


def test_coherency_is_that_of_scipys_cross_spectrum():
    source, own = noise(2, 20_001)
    x, y = source[1:], source[:-1] + own[1:]  # a delay gives an imaginary part
    freqs, cross = signal.csd(y, x, 100)
    in_band = (freqs >= 10) & (freqs < 14)
    expected = cross[in_band].sum() / np.sqrt(
        np.prod([signal.welch(z, 100)[1][in_band].sum() for z in (x, y)])
    )
    ((real, imaginary),) = Coherency(100.0, (10.0, 14.0)).transform(np.array([[x, y]]))
    assert_allclose(np.tanh(real) + 1j * imaginary, expected, atol=0.03)


def test_minirocket_features_are_the_share_of_a_convolution_above_each_bias():
    X = noise(5, 3, 100).astype(np.float32)
    step = MiniRocketFeatures(dilations=4, biases=2).fit(X[:3])
    features = step.transform(X[3:]).reshape(2, 4, 2, 84)
    for number, dilation in enumerate(step.dilations_):
        for kernel in (0, 41, 83):
            dilated = np.zeros((8 * dilation + 1, 3))
            dilated[::dilation] = step.weights_[number, kernel].reshape(9, 3)
            mode = "same" if number % 2 else "valid"
            response = sum(np.correlate(X[4, c], dilated[:, c], mode) for c in range(3))
            expected = (response > step.biases_[number, :, kernel, None]).mean(1)
            assert_allclose(features[1, number, :, kernel], expected, atol=1e-6)


def test_minirocket_sees_a_trials_amplitude_in_any_unit():
    X = noise(20, 2, 200) * np.repeat([1, 2], 10)[:, None, None]
    features = MiniRocketFeatures(4).fit_transform(X)
    assert abs(features - MiniRocketFeatures(4).fit_transform(X * 2.0**-20)).mean() < 1e-4
    distance_from_half = abs(features - 0.5).mean(1)
    assert distance_from_half[10:].max() < distance_from_half[:10].min()
