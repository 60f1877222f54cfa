import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats
from scipy.linalg import fractional_matrix_power

from jeeg import Trials, load
from jeeg.errors import ConfigError, DataError

RATE = 100
EACH_METHOD = pytest.mark.parametrize("method", ["spectrum", "channels"])


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def whitened(X, method, **keys):
    return load(Trials(X, np.arange(len(X)) % 2, RATE), whiten=method, **keys).X


def decibels(X, low, high):
    hz, power = signal.welch(X, RATE, nperseg=200)
    return 10 * np.log10(power[..., (hz >= low) & (hz <= high)].mean())


def test_spectral_whitening_flattens_the_slope_and_keeps_a_peak():
    X = signal.lfilter([1], [1, -0.7], noise(40, 3, 400)) + 2 * np.sin(2 * np.pi * 10 * np.arange(400) / RATE)
    flat = whitened(X, "spectrum")
    assert decibels(X, 15, 20) - decibels(X, 40, 45) > 5
    assert abs(decibels(flat, 15, 20) - decibels(flat, 40, 45)) < 1
    assert decibels(flat, 9.5, 10.5) - decibels(flat, 15, 20) > 10


def test_spectral_whitening_keeps_to_the_band():
    flat = whitened(noise(20, 3, 400), "spectrum", band=(8, 30))
    assert decibels(flat, 10, 28) - max(decibels(flat, 0, 6), decibels(flat, 32, 50)) > 30


def test_spectral_whitening_keeps_the_ratios_of_channels():
    flat = whitened(noise(4, 1, 200) * [[1], [-3]], "spectrum")
    assert_allclose(flat[:, 1], -3 * flat[:, 0], atol=1e-4)


@pytest.mark.parametrize(("channels", "samples"), [(4, 60), (20, 12), (20, 5)])
def test_channels_are_whitened_by_their_shrunk_correlations(channels, samples):
    X = noise(channels, channels) @ noise(4, channels, samples) + 50
    shrinkage = min(1, channels / (3 * samples))
    for trial, got in zip(X, whitened(X, "channels"), strict=True):
        shrunk = (1 - shrinkage) * np.corrcoef(trial) + shrinkage * np.eye(channels)
        assert_allclose(got, fractional_matrix_power(shrunk, -0.5).real @ stats.zscore(trial, 1), atol=1e-4)


@EACH_METHOD
def test_a_trial_depends_on_no_other_and_not_on_its_gain_or_offset(method):
    X = noise(6, 3, 100)
    assert_allclose(whitened(30 * X[:2] + 200, method), whitened(X, method)[:2], atol=1e-3)


@EACH_METHOD
def test_flat_channels_and_flat_trials_come_out_as_zeros(method):
    X = noise(4, 3, 100)
    X[:, 1], X[2] = 0.1, 7.3
    X[0, 1] = X[0, 0]  # so that the reader keeps the channel
    got = whitened(X, method)
    assert_allclose(got[1:, 1], 0, atol=1e-6)
    assert_allclose(got[2], 0, atol=1e-6)
    assert 0.5 < got[1, 0].std() < 5


def test_whitening_with_reject_or_an_empty_band_raises():
    with pytest.raises(ConfigError, match=r"µV.*data\.whiten=none"):
        whitened(noise(4, 3, 100), "channels", reject=100)
    with pytest.raises(DataError, match=r"no frequency of data\.band"):
        whitened(noise(4, 3, 100), "spectrum", band=(30, 40), pool=4)
