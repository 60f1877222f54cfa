"""Tables beyond a row of EEG and a trigger: discrete markers, a row for each trial, Parquet and workbooks."""

import os
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from data import made
from numpy.testing import assert_allclose
from scipy import io, signal

from jeeg import JeegError, load
from jeeg.data import sources
from jeeg.data.inspection import SourceSummary
from jeeg.data.loading import load_for_prediction
from jeeg.data.purpose import Prediction
from jeeg.data.recording import Reading
from jeeg.data.settings import DataSettings
from jeeg.errors import DataError

N_SAMPLES = 600
SIGNALS = made.noise(8, N_SAMPLES)
WINDOW = {"window": (0, 0.2)}
SAVED_AS = {
    "as written": str.encode,
    "decimal commas": lambda text: re.sub(r"(?<=\d)\.(?=\d)", ",", text.replace(",", ";")).encode(
        "utf-8-sig"
    ),
    "unicode text": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
}


@pytest.fixture(params=SAVED_AS)
def resaved(request):
    def save(path):
        path.write_bytes(SAVED_AS[request.param](path.read_text()))
        return path

    return save


def cells(values):
    return [values.get(row, "") for row in range(N_SAMPLES)]


def write_openvibe(path, codes=None):
    columns = {"Time:100Hz": np.arange(N_SAMPLES) / 100, "Epoch": np.arange(N_SAMPLES) // 20}
    columns |= dict(zip(made.CH_NAMES, SIGNALS, strict=False))
    columns["Event Id"] = cells(codes or {100: "786:769", 200: "770", 201: "770", 300: "0:769"})
    columns["Event Date"] = cells({100: "1.0:1.0", 200: "2.0", 201: "2.01", 300: "3.0:3.07"})
    columns["Event Duration"] = cells({100: "0:0", 200: "0", 201: "0", 300: "0:0"})
    return made.write_csv(path, columns)


def test_openvibe_events_are_all_kept_at_their_own_times(tmp_path, resaved):
    path = resaved(write_openvibe(tmp_path / "a.csv"))
    assert load(path, events="786", **WINDOW).onset.tolist() == [1]
    trials = load(path, events="769,770,0", **WINDOW)
    assert trials.labels.tolist() == ["769", "770", "770", "0", "769"]
    assert trials.sfreq == 100
    assert_allclose(trials.X, made.cut_trials(SIGNALS[:3], [100, 200, 201, 300, 307], 20), rtol=1e-6)


def test_inspect_counts_both_openvibe_events_of_a_cell_and_lists_marker_columns(tmp_path):
    summary = inspected(write_openvibe(tmp_path / "a.csv"))
    assert summary.events == summary.markers["Event Id"] == {"786": 1, "769": 2, "770": 2, "0": 1}

    columns = dict(zip(made.CH_NAMES, SIGNALS, strict=False))
    columns |= {"Marker": cells({100: "go", 300: "stop"}), "event": cells({100: "a", 300: "b"})}
    summary = inspected(made.write_csv(tmp_path / "b.csv", columns))
    assert summary.markers == {"Marker": {"go": 1, "stop": 1}, "event": {"a": 1, "b": 1}}


def inspected(path):
    reading = Reading(DataSettings(sfreq=100))
    [source] = sources.resolve(path)
    summary = SourceSummary(source.name)
    for recording in source.recordings(reading):
        summary.add(recording, reading)
    return summary


def test_openvibe_event_after_a_gap_in_the_clock_is_on_its_own_sample(tmp_path):
    seconds = np.arange(N_SAMPLES) / 100
    seconds[250:] += 2
    columns = {"Time:100Hz": seconds, "Epoch": np.arange(N_SAMPLES) // 20}
    columns |= dict(zip(made.CH_NAMES, SIGNALS, strict=False))
    columns["Event Id"] = cells({100: "769", 300: "786:770"})
    columns["Event Date"] = cells({100: "1.0", 300: "5.0:5.07"})
    columns["Event Duration"] = cells({100: "0", 300: "0:0"})
    trials = load(made.write_csv(tmp_path / "a.csv", columns), events="769,770", **WINDOW)
    assert_allclose(trials.onset, [1, 5.07])
    assert_allclose(trials.X, made.cut_trials(SIGNALS[:3], [100, 307], 20), rtol=1e-6)


def test_openvibe_codes_that_a_spreadsheet_took_for_a_time_raise(tmp_path):
    with pytest.raises(DataError, match=r"Line 102 .* for a time"):
        load(write_openvibe(tmp_path / "a.csv", {100: "33.28402778"}), **WINDOW)


def write_emotiv(path, values):
    columns = {"EEG.Counter": np.arange(N_SAMPLES) % 100, "EEG.Interpolated": np.zeros(N_SAMPLES)}
    columns |= {"EEG.AF3": SIGNALS[0], "EEG.AF4": SIGNALS[1]}
    columns["MarkerIndex"] = cells({100: 1, 101: 2, 300: 3, 400: -3})
    columns["MarkerValueInt"] = cells(dict(zip([100, 101, 300, 400], [*values, values[-1]], strict=True)))
    return made.write_csv(path, columns)


@pytest.mark.parametrize("values", [["7", "7", "0"], ["left", "left", "right"], ["left", "0", "5"]])
def test_emotiv_markers_are_all_kept_but_not_their_ends(tmp_path, values, resaved):
    trials = load(resaved(write_emotiv(tmp_path / "a.csv", values)), sfreq=100, **WINDOW)
    assert trials.labels.tolist() == values
    assert_allclose(trials.onset, [1, 1.01, 3])


@pytest.mark.parametrize("name", ["a.csv", "a.md.pm.bp.csv", "a.md.mc.pm.fe.bp.csv"])
def test_emotiv_text_values_come_from_the_marker_table(tmp_path, name):
    path = write_emotiv(tmp_path / name, ["", "5", ""])
    alone = load(path, sfreq=100, **WINDOW)
    assert alone.labels.tolist() == ["marker", "5", "marker"]
    assert made.has_note(alone, "intervalMarker.csv", ": 2.")
    rows = "latency,duration,type,marker_value\n1.0,0,a,left\n1.01,0,a,5\n3.0,1,a,right\n"
    (tmp_path / "a_intervalMarker.csv").write_text(rows)
    assert load(path, sfreq=100, **WINDOW).labels.tolist() == ["left", "5", "right"]


def write_openbci(path, n_channels=8):
    """Write the GUI's 25 columns without their header row, and return them as BrainFlow has them."""
    rows = [np.arange(N_SAMPLES) % 256, *SIGNALS, *made.noise(13, N_SAMPLES, seed=1)]
    rows += [1.7e9 + np.arange(N_SAMPLES) / 250, made.trigger_line(N_SAMPLES, {100: 2, 101: 1, 300: 1})]
    made.write_csv(path, dict(enumerate([*rows, ["12:00:53.329"] * N_SAMPLES])), heading=False)
    preamble = f"%OpenBCI Raw EEG Data\n%Number of channels = {n_channels}\n%Sample Rate = 250 Hz\n"
    path.write_text(preamble + path.read_text())
    return np.transpose(rows)


def test_openbci_without_a_header_row_has_the_channels_that_it_states(tmp_path, resaved):
    write_openbci(tmp_path / "a.txt")
    trials = load(resaved(tmp_path / "a.txt"), **WINDOW)
    assert_allclose(trials.X, made.cut_trials(SIGNALS, [100, 101, 300], 50), rtol=1e-6)
    assert trials.labels.tolist() == ["2", "1", "1"]


def test_openbci_session_folders_are_read_once_as_one_person(tmp_path):
    for day in ("2024-01-09", "2024-01-10"):
        folder = tmp_path / f"OpenBCISession_{day}_10-00-00"
        rows = write_openbci(folder / f"OpenBCI-RAW-{day}_10-00-07.txt")
        np.savetxt(folder / f"BrainFlow-RAW_{day}_10-00-00_0.csv", rows, "%.6f", "\t")
    trials = load(tmp_path, **WINDOW)
    assert (len(trials), trials.subjects, trials.sessions) == (6, ["1"], ["1", "2"])
    assert made.has_note(trials, "2 other files (.csv) were skipped")
    assert len(load(folder / "*.csv", **WINDOW)) == 3


@pytest.mark.parametrize(
    ("eeg", "others"),
    [
        ("EEG(sec),EEG", "SaO2,H.R.,ECG,EMG,EOG(L),THOR RES,ABDO RES,SOUND,NEW AIR,OX stat,new A/F,EPMS"),
        ("C3A2,F4-M1,Fp1-Ref2,Ch 7", "Airflow,Chest,PTAF,Leak,Body,Ribcage,LArm,DC1,Capno,PR"),
        ("C3,left ear", "H.R.,NEW AIR"),
    ],
)
def test_sensors_of_a_polysomnogram_are_not_eeg(tmp_path, eeg, others):
    names = f"{others},{eeg}".split(",")
    channels = dict(zip(names, made.noise(len(names), 300), strict=True))
    trials = load(made.write_edf(tmp_path / "a.edf", channels, 3, events=[(1, "a")]), **WINDOW)
    assert_allclose(trials.X[0], [channels[name][100:120] for name in eeg.split(",")], atol=0.01)


def smooth_trials(n_trials, n_samples):
    return np.round(signal.lfilter([1], [1, -0.9], made.noise(n_trials, n_samples)), 1)


def write_trial_rows(path, X, y, prefix="X", **others):
    columns = {"": [f"X{i}.V1.{i % 7}" for i in range(len(X))], **others}
    columns |= {f"{prefix}{i + 1}": samples for i, samples in enumerate(X.T)}
    return made.write_csv(path, columns if y is None else columns | {"y": y})


RANDOM_LABELS = np.random.default_rng(0).integers(1, 6, 60)


@pytest.mark.parametrize(
    ("X", "y"),
    [
        (smooth_trials(60, 40), RANDOM_LABELS),
        (smooth_trials(60, 40), np.sort(RANDOM_LABELS)),
        (made.noise(60, 40), RANDOM_LABELS - 1),
    ],
)
def test_each_row_is_a_trial_where_the_columns_number_samples(tmp_path, X, y, resaved):
    trials = load(resaved(write_trial_rows(tmp_path / "a.csv", X, y)), sfreq=100)
    assert_allclose(trials.X, X[:, None], rtol=1e-6)
    assert trials.labels.tolist() == list(map(str, y))
    assert made.has_note(trials, "data.axes")


def test_rows_of_trials_take_other_columns_and_need_no_labels_for_a_prediction(tmp_path):
    X = smooth_trials(60, 40)
    others = {"subject": np.repeat([1, 2], 30), "hand": ["l", "r"] * 30, "age": np.arange(60) / 2}
    path = write_trial_rows(tmp_path / "a.csv", X, RANDOM_LABELS, **others)
    trials = load(path, sfreq=100, marker="hand")
    assert (trials.classes, trials.subjects) == (("l", "r"), ["1", "2"])
    assert_allclose(load(path, sfreq=100, target="age").target, others["age"])
    with pytest.raises(DataError, match="foot"):
        load(path, sfreq=100, marker="foot")
    model = Prediction(trials.ch_names, trials.classes, sfreq=100, n_samples=40)
    new = write_trial_rows(tmp_path / "new.csv", X, None)
    assert_allclose(load_for_prediction(new, DataSettings(sfreq=100), model).X, trials.X)


@pytest.mark.parametrize("times", [np.arange(40) * 4, np.round(np.arange(-10, 30) / 256, 3)])
@pytest.mark.parametrize("y", [RANDOM_LABELS, np.where(RANDOM_LABELS > 2, "left", "right")])
def test_header_row_of_times_is_no_trial(tmp_path, times, y, resaved):
    X = smooth_trials(60, 40)
    columns = dict(zip(map(str, times), X.T, strict=True)) | {"label": y}
    trials = load(resaved(made.write_csv(tmp_path / "a.csv", columns)), sfreq=250)
    assert_allclose(trials.X, X[:, None], rtol=1e-6)
    assert trials.labels.tolist() == list(map(str, y))


def test_total_row_is_no_trial(tmp_path):
    path = write_trial_rows(tmp_path / "a.csv", smooth_trials(60, 40), RANDOM_LABELS)
    path.write_text(path.read_text() + "Total" + ",180" * 41)
    with pytest.raises(DataError, match=r"Line 62 .* is a total"):
        load(path, sfreq=100)


def test_rows_that_could_be_trials_or_samples_need_data_axes(tmp_path):
    X = made.noise(60, 40)
    path = write_trial_rows(tmp_path / "a.csv", X, np.sort(RANDOM_LABELS))
    with pytest.raises(DataError, match=r"data\.axes=trial,sample"):
        load(path, sfreq=100)
    assert_allclose(load(path, sfreq=100, axes="trial,sample").X, X[:, None], rtol=1e-6)
    assert load(
        path, sfreq=100, axes="sample,channel", marker="y", trigger="levels", window=(0, 0.02)
    ).X.shape[1:] == (40, 2)
    np.savetxt(path, np.c_[X, RANDOM_LABELS], "%g", ",")
    assert_allclose(load(path, sfreq=100, axes="trial,sample").X, X[:, None], rtol=1e-6)


def test_numbered_channels_stay_channels_and_a_row_may_hold_several(tmp_path):
    X = smooth_trials(40, 300).T
    path = write_trial_rows(tmp_path / "a.csv", X, np.repeat([1, 2, 1], 100))
    assert load(path, sfreq=100, **WINDOW).X.shape == (3, 40, 20)
    X = smooth_trials(120, 30).reshape(60, 2, 30)
    columns = {f"{name}_{i}": X[:, c, i] for c, name in enumerate(["C3", "Cz"]) for i in range(30)}
    trials = load(made.write_csv(path, columns | {"label": RANDOM_LABELS}), sfreq=100)
    assert trials.ch_names == ("C3", "Cz")
    assert_allclose(trials.X, X, rtol=1e-6)


@pytest.fixture
def frame():
    times = pd.Timestamp("2024-03-01 12:00") + pd.to_timedelta(np.arange(N_SAMPLES) * 10, "ms")
    columns = {"timestamp": times, **dict(zip(made.CH_NAMES, SIGNALS, strict=False)), "subject": "ann"}
    return pd.DataFrame(columns | {"marker": pd.Series({100: "left", 300: "right"})}, range(N_SAMPLES))


def assert_is_the_frame(trials):
    assert_allclose(trials.X, made.cut_trials(SIGNALS[:3], [100, 300], 20), rtol=1e-6)
    assert (trials.labels.tolist(), trials.subjects, trials.sfreq) == (["left", "right"], ["ann"], 100)


def test_parquet_gives_what_csv_gives(tmp_path, frame):
    pytest.importorskip("pyarrow")
    frame.to_csv(tmp_path / "a.csv")
    assert_is_the_frame(load(tmp_path / "a.csv", **WINDOW))
    typed = frame.astype({"marker": "category", "C3": "Float64"}).set_index("timestamp").rename_axis(None)
    for variant in (frame, typed.tz_localize("UTC")):
        variant.to_parquet(tmp_path / "a.parquet")
        assert_is_the_frame(load(tmp_path / "a.parquet", **WINDOW))
    pd.DataFrame({"x": [[1.0, 2.0]], "y": [1]}).to_parquet(tmp_path / "a.parquet")
    with pytest.raises(DataError, match="a list in each cell"):
        load(tmp_path / "a.parquet")


def test_workbook_is_read_from_its_one_large_sheet(tmp_path, frame):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(tmp_path / "a.xlsx") as workbook:
        pd.DataFrame({"note": ["Eyes open"]}).to_excel(workbook, sheet_name="About")
        frame.to_excel(workbook, sheet_name="EEG", startrow=2, startcol=1, index=False)
        workbook.sheets["EEG"]["B1"] = "Pilot study"
    assert_is_the_frame(load(tmp_path, **WINDOW))
    with pd.ExcelWriter(tmp_path / "a.xlsx") as workbook:
        for name in ("ann", "bo"):
            frame[:9].to_excel(workbook, sheet_name=name)
    with pytest.raises(DataError, match="several large sheets: ann, bo"):
        load(tmp_path, **WINDOW)


@pytest.mark.parametrize(("extra", "module"), [("parquet", "pyarrow.parquet"), ("xlsx", "openpyxl")])
def test_missing_extra_is_named(tmp_path, monkeypatch, extra, module):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / f"a.{extra}").write_text("never opened")
    with pytest.raises(JeegError, match=rf"pip install '\.\[{extra}\]'"):
        load(tmp_path)


def write_cells(path, trials, **variables):
    cell_array = np.empty(len(trials), object)
    for i, trial in enumerate(trials):
        cell_array[i] = trial
    io.savemat(path, {"my_trials": cell_array, "labels": [1, 2, 1], "fs": 100, **variables})
    return path


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("lengths", [(50, 50, 50), (50, 60, 55)])
@pytest.mark.parametrize("n_channels", [1, 3])
def test_matlab_cell_array_holds_the_trials(tmp_path, transpose, lengths, n_channels):
    X = made.noise(3, n_channels, 60)
    trials = [x[:, :n].T if transpose else x[:, :n] for x, n in zip(X, lengths, strict=True)]
    path = write_cells(tmp_path / "a.mat", trials)
    loaded = load(path)
    assert_allclose(loaded.X, X[..., :50], rtol=1e-6)
    assert loaded.labels.tolist() == ["1", "2", "1"]
    assert made.has_note(loaded, "cropped") == (max(lengths) > 50)
    assert len(load(path, windows=(0.05, 0.05))) == sum(lengths) // 5


def test_cell_array_that_does_not_fit_raises(tmp_path):
    X = list(made.noise(3, 2, 50))
    with pytest.raises(DataError, match="2 trials in a cell array, but 3 labels"):
        load(write_cells(tmp_path / "a.mat", X[:2]))
    with pytest.raises(DataError, match=r"Cell 2 .* is empty"):
        load(write_cells(tmp_path / "a.mat", [X[0], np.zeros((0, 0)), X[2]]))


def test_marker_chooses_a_variable_or_raises(tmp_path):
    path = write_cells(tmp_path / "a.mat", made.noise(3, 2, 50), info={"hand": [5, 6, 6]}, session=[1, 1, 2])
    assert load(path, marker="hand").labels.tolist() == ["5", "6", "6"]
    assert load(path, marker="session").labels.tolist() == ["1", "1", "2"]
    with pytest.raises(DataError, match=r"data\.marker is foot"):
        load(path, marker="foot")
    with pytest.raises(DataError, match="Set only one"):
        load(path, marker="hand", variables="y=labels")


def test_two_axes_are_one_channels_trials_on_request(tmp_path):
    X = made.noise(8, 50)
    path = made.write_npz(tmp_path / "a.npz", X=X, ch_names=None)
    with pytest.raises(DataError, match=r"data\.axes=trial,sample"):
        load(path)
    assert_allclose(load(path, axes="trial,sample").X, X[:, None], rtol=1e-6)


@pytest.mark.skipif("JEEG_TEST_DATA" not in os.environ, reason="needs real recordings")
def test_real_openbci_export_has_eight_channels_without_its_header_row(tmp_path):
    original = Path(os.environ["JEEG_TEST_DATA"], "formats/openbci_v6.txt")
    lines = original.read_text().splitlines(keepends=True)
    (tmp_path / "a.txt").write_text("".join(line for line in lines if not line.startswith("Sample Index")))
    [source] = sources.resolve(tmp_path / "a.txt")
    [recording] = source.recordings(Reading(DataSettings()))
    assert_allclose(recording.signals, pd.read_csv(original, comment="%").iloc[:, 1:9].T)
    assert recording.sfreq == 250
