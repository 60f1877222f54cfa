import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jeeg
from jeeg.data.dataset import Dataset, Preparation, Shape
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
    own = data.prepared(SLOW)
    assert_array_equal(own.X, jeeg.load(recording.source, window=(0, 1), band=(0.5, 4), resample=25).X)
    assert data.prepared(SLOW) is own
    assert data.prepared(Preparation(scale="none")) is data.trials
    new = NewData(recording.source, Shape.of(data.trials), recording, {})
    assert_array_equal(new.prepared(SLOW, Shape.of(own)).X, own.X)


def test_given_trials_get_only_what_they_lack(recording):
    trials = Dataset(recording).trials
    data = Dataset(DataSettings(band=(0.5, 4)), trials)
    assert data.prepared(Preparation(band=(0.5, 4))) is trials
    assert_allclose(data.prepared(SLOW).X, jeeg.load(trials, resample=25).X, atol=1e-5)
    assert_array_equal(data.prepared(SLOW).labels, trials.labels)
