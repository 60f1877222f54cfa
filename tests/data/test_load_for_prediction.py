import numpy as np
import pytest
from data import made
from numpy.testing import assert_allclose

from jeeg.data.dataset import Shape
from jeeg.data.loading import load_trials
from jeeg.data.new_data import NewData
from jeeg.data.settings import DataSettings
from jeeg.errors import DataError

X = made.noise(8, 3, 50)
EVENTS = {"T1": "left", "T2": "right"}


def load_both(source, trained_on, **keys):
    """Return the training trials, and the source as it is loaded for a model of them."""
    settings = DataSettings(**keys)
    trained = load_trials(settings, trained_on)
    return trained, NewData(source, Shape.of(trained), settings, {}).trials


def test_the_training_file_comes_out_as_in_training():
    keys = {"band": (4, 20), "resample": 50, "reference": ("average",), "trim": 40, "pool": 2, "smooth": 3}
    trained, new = load_both(
        made.make_raw(), made.make_raw(), events=EVENTS, window=(0.5, 1.5), whiten="spectrum", **keys
    )
    assert new.subjects == [""]
    assert new.replace(subject="1").fingerprint() == trained.fingerprint()


def test_channels_are_found_by_name_and_labels_keep_their_index(tmp_path):
    other = made.write_npz(
        tmp_path / "b.npz",
        X=X[:, [2, 0, 0, 1]],
        ch_names=["c4.", "Oz", "C3", "CZ"],
        y=list("bbbbzzzz"),
        subject=9,
    )
    _, new = load_both(other, made.write_npz(tmp_path / "a.npz"), subjects=("1",), balance=True)
    assert_allclose(new.X, X, rtol=1e-6)
    assert (new.y.tolist(), new.classes) == ([1] * 4 + [-1] * 4, ("a", "b"))


def test_a_bare_array_needs_no_labels_rate_or_names_and_keeps_every_row(tmp_path):
    damaged = X.copy()
    damaged[3, 1] = np.nan
    np.savez(tmp_path / "b.npz", X=damaged)
    _, new = load_both(tmp_path / "b.npz", made.write_npz(tmp_path / "a.npz"))
    assert new.y.tolist() == [-1] * 8
    assert np.isfinite(new.X).all()
    assert_allclose(new.X[4:], X[4:], rtol=1e-6)


def test_another_rate_is_resampled():
    _, new = load_both(made.make_raw(sfreq=160), made.make_raw(), events=EVENTS, window=(0, 1))
    assert (new.X.shape, new.sfreq, new.y.tolist()) == ((3, 3, 100), 100, [0, 1, 0])


def test_a_model_of_continuous_data_takes_epochs_of_its_length(tmp_path):
    cut = made.write_npz(tmp_path / "b.npz", y=["right", "left"] * 4)
    _, new = load_both(cut, made.make_raw(sfreq=50), events=EVENTS, window=(0.5, 1.5))
    assert_allclose(new.X, X, rtol=1e-6)
    assert new.y.tolist() == [1, 0] * 4


def test_a_recording_without_events_is_cut_back_to_back():
    _, new = load_both(made.make_raw(events=()), made.make_raw(), events=EVENTS, window=(0.5, 2.5))
    assert_allclose(new.X, made.cut_trials(made.noise(3, 1200), range(0, 1200, 200), 200), atol=1e-4)


def test_an_evaluation_file_needs_no_label_file(tmp_path):
    signals = made.noise(3, 3000)
    training = made.write_gdf(tmp_path / "A01T.gdf", signals, [(0, 768), (500, 769), (1500, 770)])
    hidden = made.write_gdf(tmp_path / "A01E.gdf", signals, [(0, 768), (500, 783), (1500, 783)])
    trained, new = load_both(hidden, training)
    assert (new.X == trained.X).all()
    assert new.y.tolist() == [-1, -1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"ch_names": ["C3", "Cz", "Pz"]}, "no channel C4"), ({"X": X[..., :30]}, "30 samples .* takes 50")],
)
def test_a_missing_channel_or_another_length_raises(tmp_path, changes, message):
    with pytest.raises(DataError, match=message):
        load_both(made.write_npz(tmp_path / "b.npz", **changes), made.write_npz(tmp_path / "a.npz"))
