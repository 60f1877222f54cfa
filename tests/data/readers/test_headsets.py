"""Text exports of consumer headsets, as written and after a spreadsheet has saved them again."""

import re

import numpy as np
import pandas as pd
import pytest
from data import made
from numpy.testing import assert_allclose

from jeeg import load
from jeeg.data.electrodes import CHANNELS_EPOC
from jeeg.errors import DataError

N_SAMPLES = 1400
CUES = {100: 1, 400: 2, 700: 1, 1000: 2}
MUSE_CHANNELS = ("TP9", "AF7", "AF8", "TP10")


def sparse_column(values):
    """Return a column that is empty except at the rows that are keys of `values`."""
    column = np.full(N_SAMPLES, np.nan)
    column[list(values)] = list(values.values())
    return column


# Each of these writes a file in one layout, and returns its rate and its channel names.


def write_emotiv(path):
    columns = {
        "Timestamp": np.round(1.6e9 + np.arange(N_SAMPLES) / 128, 6),
        "EEG.Counter": np.arange(N_SAMPLES) % 128,
    }
    columns["EEG.Interpolated"] = np.zeros(N_SAMPLES)
    columns |= {
        f"EEG.{name}": values for name, values in zip(CHANNELS_EPOC, made.noise(14, N_SAMPLES), strict=True)
    }
    columns["EEG.RawCq"] = made.noise(N_SAMPLES, seed=1)
    columns["MarkerIndex"] = sparse_column({row: i + 1 for i, row in enumerate(CUES)} | {200: -1})
    columns["MarkerType"] = sparse_column(dict.fromkeys([*CUES, 200], 1))
    columns |= {"MarkerValueInt": sparse_column(CUES | {200: 1}), "EEG.MarkerHardware": np.zeros(N_SAMPLES)}
    columns |= {
        "CQ.AF3": np.repeat([4, 2], N_SAMPLES // 2),
        "PM.Focus.Scaled": sparse_column({0: 0.41, 1280: 0.52}),
    }
    columns |= {
        "POW.AF3.Theta": sparse_column(dict.fromkeys(range(0, N_SAMPLES, 16), 1.5)),
        "MOT.Q0": made.noise(N_SAMPLES),
    }
    title = "title:a, start timestamp:1600000000.0, sampling rate:eeg_128;mot_32, samples:1400\n"
    path.write_text(title + made.write_csv(path, columns).read_text())
    return 128, CHANNELS_EPOC


def write_mind_monitor(path, step=1 / 256):
    seconds = np.arange(N_SAMPLES) * step
    if step < 1:  # samples arrive in packets of 12, stamped 0.2 ms apart
        packet, place_in_packet = np.divmod(np.arange(N_SAMPLES), 12)
        seconds = packet * 12 * step + place_in_packet * 2e-4
    times = pd.Timestamp("2024-03-01 23:59:58") + pd.to_timedelta(seconds, "s")
    stamps = [text[:-3] for text in times.strftime("%Y-%m-%d %H:%M:%S.%f")]
    heading = [
        "TimeStamp",
        "Alpha_TP9",
        *(f"RAW_{name}" for name in MUSE_CHANNELS),
        "AUX_RIGHT",
        "Mellow",
        "HeadBandOn",
        "HSI_TP9",
    ]
    messages = {0: ["/muse/event/connected MuseS-1"], 250: ["/muse/elements/blink"]}
    messages |= {row: ["/muse/elements/jaw_clench", f"/Marker/{code}"] for row, code in CUES.items()}
    lines = [",".join([*heading, "Elements"])]
    for i, values in enumerate(made.noise(4, N_SAMPLES).T):
        lines += [stamps[i] + "," * len(heading) + message for message in messages.get(i, ())]
        lines.append(
            ",".join(map(str, [stamps[i], 0.5 + i // 25 / 99, *values, values[0] / 2, values[1], 1, 1.0]))
        )
    path.write_text("\n".join(lines) + "\n")
    return 256, MUSE_CHANNELS


def write_brainflow(path, width=24, channels=8, sfreq=250):
    other_columns = made.noise(width - channels - 3, N_SAMPLES, seed=1)
    rows = [
        np.arange(N_SAMPLES) % 256,
        *made.noise(channels, N_SAMPLES),
        *other_columns,
        1.7e9 + np.arange(N_SAMPLES) / sfreq,
        made.trigger_line(N_SAMPLES, CUES),
    ]
    np.savetxt(path, np.transpose(rows), "%.6f", "\t")
    return sfreq, tuple(f"ch{i + 1}" for i in range(channels))


def split_cells(text):
    return [re.split("[,\t]", line) for line in text.splitlines()]


def pad_rows(text, separator=","):
    width = max(map(len, split_cells(text)))
    return "\r\n".join(separator.join(row + [""] * (width - len(row))) for row in split_cells(text))


VARIANTS = {
    "as written": str.encode,
    "padded, with a byte order mark": lambda text: pad_rows(text).encode("utf-8-sig"),
    "unicode text": lambda text: pad_rows(text, "\t").encode("utf-16"),
    "decimal commas": lambda text: re.sub(
        r"(?<=\d)\.(?=\d)", ",", pad_rows(text.replace(";", " "), ";")
    ).encode(),
    "quoted": lambda text: "\n".join(
        ",".join(f'"{cell}"' for cell in row) for row in split_cells(text)
    ).encode(),
    "trailing separators": lambda text: pad_rows(text).replace("\r", ",\r").encode(),
    "upper case": lambda text: text.upper().encode(),
    "excel's times": lambda text: re.sub(r"2024-\S+ \d\d:(\d\d:\d\d\.\d)\d\d", r"\1", text).encode(),
    "rounded unix times": lambda text: re.sub(r"(1[67]0000\d{4})\.\d+", r"\1", text).encode(),
    "unix times lost": lambda text: re.sub(r"1[67]0000\d{4}\.\d+", "1.7E+09", text).encode(),
}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("write", [write_emotiv, write_mind_monitor, write_brainflow])
def test_headset_export_gives_the_same_trials_however_it_was_saved(tmp_path, write, variant):
    path = tmp_path / "a.csv"
    sfreq, names = write(path)
    path.write_bytes(VARIANTS[variant](path.read_text()))
    trials = load(path, window=(0, 1))
    assert trials.sfreq == sfreq
    assert trials.ch_names == names
    assert [label.lower().removeprefix("/marker/") for label in trials.labels] == ["1", "2", "1", "2"]
    assert_allclose(trials.X, made.cut_trials(made.noise(len(names), N_SAMPLES), CUES, sfreq), atol=1e-5)


@pytest.mark.parametrize(("width", "channels", "sfreq"), [(32, 16, 125), (15, 4, 200), (24, 8, 1000)])
def test_other_brainflow_boards_are_recognised(tmp_path, width, channels, sfreq):
    write_brainflow(tmp_path / "a.csv", width, channels, sfreq)
    trials = load(tmp_path / "a.csv", window=(0, 0.2))
    assert_allclose(trials.X, made.cut_trials(made.noise(channels, N_SAMPLES), CUES, sfreq // 5), atol=1e-5)


def test_brainflow_table_saved_by_pandas_is_recognised(tmp_path):
    path = tmp_path / "a.csv"
    write_brainflow(path)
    pd.read_csv(path, sep="\t", header=None).to_csv(path)
    assert_allclose(
        load(path, window=(0, 1)).X, made.cut_trials(made.noise(8, N_SAMPLES), CUES, 250), atol=1e-5
    )


def test_brainflow_boards_with_equal_column_counts_need_data_channels(tmp_path):
    write_brainflow(tmp_path / "a.csv", width=12, channels=4)
    with pytest.raises(DataError, match=r"BrainBit \(data\.channels=ch1,ch2,ch3,ch4\) or a Neurosity"):
        load(tmp_path / "a.csv", window=(0, 1))
    assert load(tmp_path / "a.csv", window=(0, 1), channels="ch1,ch2,ch3,ch4").X.shape == (4, 4, 250)


def test_mind_monitor_status_messages_are_events_on_request(tmp_path):
    write_mind_monitor(tmp_path / "a.csv")
    assert load(tmp_path / "a.csv", window=(0, 1), events="blink,2=cue").labels.tolist() == [
        "blink",
        "cue",
        "cue",
    ]


def test_one_row_per_second_raises_instead_of_being_read_as_1000_hz(tmp_path):
    write_mind_monitor(tmp_path / "a.csv", step=1)
    with pytest.raises(DataError, match=r"1 rows a second.*Constant"):
        load(tmp_path / "a.csv", window=(0, 1))


def test_sparse_column_of_an_unknown_device_drops_no_trial(tmp_path):
    columns = {
        "left": made.noise(N_SAMPLES),
        "score": sparse_column({0: 0.4, 900: 0.7}),
        "cue": made.trigger_line(N_SAMPLES, CUES),
    }
    trials = load(made.write_csv(tmp_path / "a.csv", columns), sfreq=100, window=(0, 1))
    assert trials.ch_names == ("left",)
    assert len(trials) == 4
