"""Long recordings are held in float32 and released as they are used. That must not change the trials."""

import mmap

import numpy as np
import pytest
from data import made
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from jeeg import load
from jeeg.data import buffers
from jeeg.data.preprocessing import filters

SECONDS = 200
CHANNELS = dict(zip(made.CH_NAMES, made.noise(3, 100 * SECONDS), strict=True))
EVENTS = [(second, "ab"[second % 2]) for second in range(3, SECONDS - 3, 3)]


def take_all_as_long(monkeypatch):
    monkeypatch.setattr(buffers, "MAX_FLOAT64_VALUES", 0)
    monkeypatch.setattr(buffers, "MIN_RELEASABLE_BYTES", 1)
    monkeypatch.setattr(buffers, "BLOCK_VALUES", 1000)


@pytest.mark.parametrize("starts", [None, [*range(90), *range(100, SECONDS + 10)]])
@pytest.mark.parametrize(
    "keys",
    [
        {"window": (0, 4)},
        {"window": (0, 2), "baseline": (-2, 0), "band": (1, 30), "resample": 80, "reference": "C3"},
        {"windows": (2, 1), "background": "rest", "band": (1, 30), "channels": "C4,C3"},
    ],
)
def test_long_recording_gives_the_same_trials(tmp_path, monkeypatch, keys, starts):
    path = made.write_edf(tmp_path / "a.edf", CHANNELS, SECONDS, events=EVENTS, starts=starts)
    expected = load(path, cache=False, **keys)
    take_all_as_long(monkeypatch)
    assert_allclose(np.asarray(load(path, cache=False, **keys).X), np.asarray(expected.X), atol=1e-4)


def test_long_recording_of_mixed_rates_reads_the_sensors_that_are_named(tmp_path, monkeypatch):
    def wave(sfreq):
        return 50 * np.sin(2 * np.pi * np.arange(sfreq * SECONDS) / sfreq)

    channels = {"ECG": made.noise(200 * SECONDS), "Pz": wave(50), **CHANNELS, "Thorax": wave(10)}
    path = made.write_edf(tmp_path / "a.edf", channels, SECONDS, events=EVENTS)
    take_all_as_long(monkeypatch)
    onsets = [100 * second for second, _ in EVENTS]
    expected = made.cut_trials(np.array([wave(100), *CHANNELS.values()]), onsets, 100)
    trials = load(path, window=(0, 1))
    assert made.has_note(trials, "not EEG", "ECG, Thorax")
    assert_allclose(trials.X, expected, atol=0.1)
    assert_allclose(load(path, window=(0, 1), channels="Thorax,C3").X, expected[:, :2], atol=0.1)


@pytest.mark.parametrize("keys", [{}, {"eog": True}, {"channels": "C3,Thorax"}, {"reference": "EOG left"}])
def test_slower_channels_of_a_long_recording_are_resampled_as_in_a_short_one(tmp_path, monkeypatch, keys):
    slower = dict(zip(["Pz", "EOG left", "Thorax"], made.noise(3, 50 * SECONDS, seed=1), strict=True))
    path = made.write_edf(tmp_path / "a.edf", CHANNELS | slower, SECONDS, events=EVENTS)
    expected = load(path, cache=False, window=(0, 1), **keys)
    take_all_as_long(monkeypatch)
    assert_allclose(load(path, cache=False, window=(0, 1), **keys).X, expected.X, atol=1e-4)


def test_long_bdf_with_an_offset_is_not_rounded(tmp_path, monkeypatch):
    channels = {name: values + 25_000 for name, values in CHANNELS.items()}
    path = made.write_edf(tmp_path / "a.bdf", channels, SECONDS, events=EVENTS)
    keys = {"window": (0, 1), "band": (8, 30), "cache": False}
    expected = load(path, **keys)
    take_all_as_long(monkeypatch)
    assert_allclose(load(path, **keys).X, expected.X, atol=1e-5)


def test_filtering_in_blocks_equals_scipy(monkeypatch):
    take_all_as_long(monkeypatch)
    X = made.noise(2, 5500) + 1000
    design = filters.butterworth(100, 1, 30)
    expected = signal.sosfiltfilt(design["sos"], X, padlen=design["padlen"])
    assert_array_equal(filters.apply_filter(X, 100, 1, 30, "iir"), expected.astype(np.float32))


@pytest.mark.skipif(not hasattr(mmap, "MADV_HUGEPAGE"), reason="only on Linux is released memory zero")
def test_discard_releases_a_view_and_nothing_else():
    with buffers.releasing():
        X = buffers.empty((4, 1_000_003))
        X[:] = 1
        view = X[1:3, 1001:900_001]
        buffers.discard(view)
        assert view.mean() < 0.05
        view[:] = 1
        assert X.all()
