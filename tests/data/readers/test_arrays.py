"""NumPy and MATLAB files."""

import io
import itertools
import zipfile

import h5py
import numpy as np
import pytest
from data import made
from numpy.testing import assert_allclose
from scipy.io import savemat

from jeeg import load
from jeeg.errors import DataError

X = made.noise(8, 3, 50)
Y = np.resize([1, 2], 8)


def test_exchange_file_is_read_unchanged(tmp_path):
    trials = load(made.write_npz(tmp_path / "a.npz", subject=np.repeat([7, 12], 4), session="day1"))
    assert (X.astype(np.float32) == trials.X).all()
    assert trials.name == "a"
    assert trials.subjects == ["7", "12"]
    assert trials.sessions == ["day1"]
    assert trials.notes == ()


@pytest.mark.parametrize(
    "labels", [[769, 770, 771, 772], [1.0, 2.0], [-1, 0, 9, 10], ["=left", "01", "zügig"]]
)
def test_labels_keep_their_values(tmp_path, labels):
    y = np.resize(labels, 8)
    expected = [label if isinstance(label, str) else f"{label:g}" for label in y.tolist()]
    assert load(made.write_npz(tmp_path / "a.npz", y=y)).labels.tolist() == expected


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_matlab_axes_are_inferred_from_the_label_count_with_a_note(tmp_path, order):
    savemat(tmp_path / "a.mat", {"data": X.transpose(order), "label": Y[:, None], "fs": 50})
    trials = load(tmp_path / "a.mat")
    assert_allclose(trials.X, X, rtol=1e-6)
    is_transposed = order != (0, 1, 2)
    assert made.has_note(trials, "axes were inferred") == is_transposed


def test_ambiguous_axes_raise(tmp_path):
    square = made.noise(8, 3, 8)
    savemat(tmp_path / "a.mat", {"data": square, "label": Y, "fs": 50})
    with pytest.raises(DataError, match=r"\(8, 3, 8\).*data\.axes"):
        load(tmp_path / "a.mat")
    assert_allclose(load(tmp_path / "a.mat", axes="sample,channel,trial").X, square.T, rtol=1e-6)
    with pytest.raises(DataError, match=r"data\.axes"):
        load(made.write_npz(tmp_path / "b.npz", X=X.swapaxes(1, 2), ch_names=None))
    with pytest.raises(DataError, match="7 labels"):
        load(made.write_npz(tmp_path / "c.npz", y=Y[:7]))


def test_single_channel_matlab_file_keeps_its_channel_axis(tmp_path):
    savemat(tmp_path / "a.mat", {"X": X[:, :1], "y": Y, "fs": 50})
    assert_allclose(load(tmp_path / "a.mat").X, X[:, :1], rtol=1e-6)


def test_matlab_7_3_file_is_read(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        for name, value in {"X": X, "y": Y[:, None] * 1.0, "fs": np.array([[50.0]])}.items():
            file.create_dataset(name, data=value.T).attrs["MATLAB_class"] = np.bytes_("double")
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    trials = load(tmp_path / "a.mat")
    assert_allclose(trials.X, X, rtol=1e-6)
    assert trials.labels.tolist() == ["1", "2"] * 4


def test_variables_are_found_in_a_struct_or_named_by_the_user(tmp_path):
    savemat(tmp_path / "a.mat", {"s": {"x": X, "y": Y, "srate": 50, "clab": np.array(made.CH_NAMES, object)}})
    assert load(tmp_path / "a.mat").ch_names == tuple(made.CH_NAMES)
    np.savez(tmp_path / "b.npz", first=X + 1, second=X, hand=Y)
    with pytest.raises(DataError, match=r"data\.variables=X=NAME.*first \(8, 3, 50\)"):
        load(tmp_path / "b.npz")
    with pytest.raises(DataError, match=r"data\.variables=y=NAME"):
        load(tmp_path / "b.npz", variables="X=second")
    with pytest.raises(DataError, match=r"data\.sfreq"):
        load(tmp_path / "b.npz", variables="X=second,y=hand")
    trials = load(tmp_path / "b.npz", variables="X=second,y=hand", sfreq=50, ch_names="c3,cz,c4")
    assert_allclose(trials.X, X, rtol=1e-6)
    assert trials.ch_names == tuple(made.CH_NAMES)


@pytest.mark.parametrize("layout", ["trigger", "transposed", "row", "onsets"])
def test_continuous_signal_is_epoched_at_its_trigger(tmp_path, layout):
    signals = made.noise(3, 600)
    trigger = np.zeros(600)
    trigger[100:103] = 1
    trigger[103] = -1
    trigger[400] = 1
    variables = {
        "trigger": {"data": signals, "stim": trigger},
        "transposed": {"y": signals.T, "trig": trigger[:, None]},
        "row": {"data": np.vstack([np.arange(600) / 50, signals, trigger])},
        "onsets": {"data": signals, "y": [1, -1, 1], "onsets": [101, 104, 401]},
    }
    savemat(tmp_path / "a.mat", variables[layout])
    trials = load(tmp_path / "a.mat", sfreq=50, window=(0, 1))
    assert_allclose(trials.X, made.cut_trials(signals, [100, 103, 400], 50), rtol=1e-6)
    assert trials.labels.tolist() == ["1", "-1", "1"]


def test_repeated_channel_names_are_numbered_and_empty_labels_or_huge_values_raise(tmp_path):
    path = made.write_npz(tmp_path / "a.npz", ch_names=["EEG"] * 3, y=["a", "b", "", "a"] * 2)
    assert load(path, events="a,b").ch_names == ("EEG", "EEG-2", "EEG-3")
    with pytest.raises(DataError, match="label is empty"):
        load(path)
    with pytest.raises(DataError, match="beyond 1e38"):
        load(made.write_npz(path, X=X * 1e60))


def test_volts_and_microvolts_give_the_same_trials(tmp_path):
    assert_allclose(load(made.write_npz(tmp_path / "v.npz", X=X * 1e-6)).X, X, rtol=1e-6)
    assert_allclose(load(made.write_npz(tmp_path / "mv.npz", X=X * 1e-3), unit="mV").X, X, rtol=1e-6)


def test_pickled_objects_are_never_loaded(tmp_path):
    class TouchesAFileWhenUnpickled:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    objects = np.array([TouchesAFileWhenUnpickled()] * 8)
    with pytest.raises(DataError, match=r"'y' in a\.npz holds pickled"):
        load(made.write_npz(tmp_path / "a.npz", y=objects))
    assert len(load(made.write_npz(tmp_path / "b.npz", comments=objects))) == 8
    assert not (tmp_path / "unpickled").exists()


def test_header_that_claims_too_much_raises_before_allocating(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 64, 10**5)}
    )
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("X.npy", header.getvalue())
    with pytest.raises(DataError, match=r"a\.npz.*header claims 51,200,000,000,000 bytes"):
        load(tmp_path / "a.npz")


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_oversized_or_truncated_compressed_file_raises(tmp_path, name):
    path = tmp_path / name
    variables = {"X": np.zeros((8, 3, 20_000)), "y": Y, "sfreq": 50}
    if name == "a.npz":
        np.savez_compressed(path, **variables)
    else:
        savemat(path, variables, do_compression=True)
    with pytest.raises(DataError, match=r"unpacked.*data\.max_gb"):
        load(path, max_gb=0.001)
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(DataError, match=f"{name}.*truncated"):
        load(path)
