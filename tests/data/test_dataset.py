import dataclasses
import logging

import mne
import numpy as np
import pytest
import scipy.fft
from numpy.testing import assert_allclose, assert_array_equal

import jeeg
from jeeg.data import dataset, loading
from jeeg.data.dataset import Dataset, Preparation, Shape, preprocess
from jeeg.data.new_data import NewData
from jeeg.data.settings import DataSettings

SLOW = Preparation(band=(0.5, 4), resample=25)


@pytest.fixture
def recording(tmp_path):
    signals = 1e-5 * np.random.default_rng(0).normal(size=(2, 4000))
    raw = mne.io.RawArray(signals, mne.create_info(["C3", "C4"], 100, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations(np.arange(4, 36, 2), 0, ["a", "b"] * 8))
    raw.save(tmp_path / "one_raw.fif", verbose="error")
    return DataSettings(str(tmp_path / "one_raw.fif"), window=(0, 1))


def test_a_learners_band_is_filtered_before_cutting_also_for_prediction(recording):
    data = Dataset(recording)
    filtered = data.prepared(SLOW)
    assert_array_equal(filtered.X, jeeg.load(recording.source, window=(0, 1), band=(0.5, 4), resample=25).X)
    assert data.prepared(SLOW) is filtered
    assert data.prepared(Preparation(scale="none")) is data.trials
    new = NewData(recording.source, Shape.of(data.trials), recording, {})
    assert_array_equal(new.prepared(SLOW, Shape.of(filtered)).X, filtered.X)


def test_given_trials_get_only_the_steps_that_differ(recording):
    trials = Dataset(recording).trials
    data = Dataset(DataSettings(band=(0.5, 4)), trials)
    assert data.prepared(Preparation(band=(0.5, 4))) is trials
    assert_allclose(data.prepared(SLOW).X, jeeg.load(trials, resample=25).X, atol=1e-5)
    assert_array_equal(data.prepared(SLOW).labels, trials.labels)


def test_spectral_whitening_keeps_to_the_shared_band_for_given_trials_as_for_a_file(recording):
    settings = dataclasses.replace(recording, band=(8, 20))
    preparation = Preparation(band=(8, 20), whiten="spectrum")
    from_file = Dataset(settings)
    given = Dataset(settings, from_file.trials)
    assert_array_equal(given.prepared(preparation).X, from_file.prepared(preparation).X)
    power = scipy.fft.dct(given.prepared(preparation).X) ** 2  # in steps of 0.5 Hz
    assert power[..., 16:41].sum() > 0.999 * power.sum()


def test_reading_again_logs_no_notes_and_leaves_the_logger_on(recording, caplog, monkeypatch):
    data = Dataset(dataclasses.replace(recording, cache=False))
    assert data.trials.notes
    prepare = loading.prepare

    def prepare_and_log(*args):
        logging.getLogger("jeeg").warning("from other code")
        return prepare(*args)

    monkeypatch.setattr(loading, "prepare", prepare_and_log)
    caplog.clear()
    with caplog.at_level(logging.INFO, "jeeg"):
        data.prepared(SLOW)
    assert caplog.messages == ["from other code"]


@pytest.mark.parametrize(
    "keys",
    [
        {"reference": ("C4",), "notch": (20,), "band": (4, 30), "resample": 64},
        {"band": (4, 30), "filter": "causal", "baseline": (0, 0.2), "window": (0.2, 0.9), "trim": 50},
        {"reference": ("average",), "smooth": 3, "pool": 2, "whiten": "spectrum", "align": True},
    ],
)
def test_trials_in_memory_are_preprocessed_as_the_loader_does_and_need_no_labels(recording, keys):
    trials = Dataset(recording).trials
    loaded = jeeg.load(trials, **keys)
    result = preprocess(trials.replace(y=None), DataSettings(**keys))
    assert_array_equal(result.X, loaded.X)
    assert (result.sfreq, result.tmin, result.aligned) == (loaded.sfreq, loaded.tmin, loaded.aligned)
    assert set(result.y) == {-1}


@pytest.mark.parametrize("whiten", ["spectrum", "channels"])
def test_a_whitened_copy_is_made_from_the_unwhitened_one_and_equals_a_new_reading(
    recording, monkeypatch, whiten
):
    whitened = dataclasses.replace(SLOW, whiten=whiten)
    expected = Dataset(recording).prepared(whitened).X
    data = Dataset(recording)
    data.prepared(SLOW)
    monkeypatch.setattr(dataset, "load_trials", None)
    assert_array_equal(data.prepared(whitened).X, expected)


def test_old_copies_are_dropped_and_made_again(recording, monkeypatch):
    monkeypatch.setattr(dataset, "_MAX_VIEW_BYTES", 0)
    data = Dataset(recording)
    first = data.prepared(SLOW)
    assert data.prepared(SLOW) is first
    data.prepared(Preparation(resample=50))
    assert data.prepared(SLOW) is not first
    assert_array_equal(data.prepared(SLOW).X, first.X)


def test_alignment_by_quartiles_scales_each_recording_by_itself_and_is_marked():
    rng = np.random.default_rng(0)
    X = 5 + rng.normal(size=(20, 2, 200)) * np.repeat([10, 40], 10)[:, None, None]
    trials = jeeg.Trials(X, np.arange(20) % 2, 100, recording=np.repeat(["a", "b"], 10))
    aligned = jeeg.load(trials, align=True, align_by="quartiles")
    assert aligned.aligned
    for rows in (slice(0, 10), slice(10, 20)):
        lower, median, upper = np.percentile(X[rows], [25, 50, 75], axis=(0, 2))[..., None]
        assert_allclose(aligned.X[rows], (X[rows] - median) / (upper - lower), atol=1e-4)
    with pytest.raises(jeeg.JeegError, match=r"data\.align_by"):
        jeeg.load(trials, align_by="quartiles")
