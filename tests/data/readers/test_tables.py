"""CSV and other text tables with a row for each sample."""

import numpy as np
import pytest
from data import made
from numpy.testing import assert_allclose

from jeeg import load
from jeeg.errors import DataError

SIGNALS = made.noise(3, 400)
MARKERS = {50: 1, 150: 2, 300: 1}
EXPECTED = made.cut_trials(SIGNALS, MARKERS, 50)
HEADING = "timestamps,C3,Cz,C4,Marker"
ROWS = [f"{1.5e9 + i / 100:.3f},{a},{b},{c},{MARKERS.get(i, 0)}" for i, (a, b, c) in enumerate(SIGNALS.T)]
CLEAN = "\n".join([HEADING, *ROWS, ""])
QUOTED = "".join('"' + line.replace(",", '","') + '"\n' for line in [HEADING, *ROWS])

VARIANTS = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a byte order mark": CLEAN.encode("utf-16-le"),
    "windows-1252": f"Séance à Graz\n{CLEAN}".encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "spaces": CLEAN.replace(",", "  ").encode(),
    "padded": CLEAN.replace(",", " , ").encode(),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "quoted decimal commas": QUOTED.replace(".", ",").encode(),
    "upper case": CLEAN.upper().encode(),
    "lower case": CLEAN.lower().encode(),
    "titles": f"Oddball, day 2,,,\n%Exported 2024\n# 3, 4\n\n{CLEAN}".encode(),
    "units row": CLEAN.replace("Marker\n", "Marker\n-,µV,µV,-,-\n").encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n").encode(),
    "empty markers": CLEAN.replace(",0\n", ",\n").encode(),
    "trailing separators": CLEAN.replace("\n", ",\n").encode(),
    "repeated heading": "\n".join([HEADING, *ROWS[:70], HEADING, *ROWS[70:]]).encode(),
    "r's row names": "\n".join([HEADING, *(f'"{i + 1}",{row}' for i, row in enumerate(ROWS))]).encode(),
    "an error in the clock": CLEAN.replace("1500000000.000", "#DIV/0!").encode(),
    "minus signs": CLEAN.replace("-", "\N{MINUS SIGN}").encode(),
}


def load_text(tmp_path, content, **keys):
    (tmp_path / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    keys.setdefault("window", (0, 0.5))
    return load(tmp_path / "a.csv", **keys)


@pytest.mark.parametrize("variant", VARIANTS)
def test_trials_are_the_same_however_the_table_was_saved(tmp_path, variant):
    trials = load_text(tmp_path, VARIANTS[variant])
    assert_allclose(trials.X, EXPECTED, rtol=1e-6)
    assert trials.labels.tolist() == ["1", "2", "1"]
    assert trials.ch_names == ("C3", "Cz", "C4")
    assert trials.sfreq == 100


def test_clocks_counters_motion_and_second_markers_are_not_eeg(tmp_path):
    motion = made.noise(400, seed=1)
    rows = [
        f"{i},{row},{motion[i]},{motion[i]},{i % 256},{7 if i in MARKERS else 0}"
        for i, row in enumerate(ROWS)
    ]
    trials = load_text(tmp_path, "\n".join([f",{HEADING},Accel X,Right AUX,n,oddity", *rows]))
    assert_allclose(trials.X, EXPECTED, rtol=1e-6)
    assert (
        load_text(tmp_path, (tmp_path / "a.csv").read_bytes(), marker="oddity").labels.tolist() == ["7"] * 3
    )


@pytest.mark.parametrize("heading", [[], ["0,1,2,3,4"]])
def test_columns_without_names_are_identified_by_their_values(tmp_path, heading):
    trials = load_text(tmp_path, "\n".join([*heading, *ROWS]), sfreq=100)
    assert_allclose(trials.X, EXPECTED, rtol=1e-6)
    assert trials.ch_names == ("ch1", "ch2", "ch3")


def test_zero_is_an_event_only_on_request(tmp_path):
    states = "\n".join(["C3,C4,label", *(f"{a},{c},{i // 100 % 2}" for i, (a, _, c) in enumerate(SIGNALS.T))])
    assert made.has_note(load_text(tmp_path, states, sfreq=100), "0 is not an event")
    assert load_text(tmp_path, states, sfreq=100, events="0=rest,1=go").labels.tolist() == ["rest", "go"] * 2


def test_markers_may_be_words(tmp_path):
    text = CLEAN.replace(",0\n", ",\n").replace(",1\n", ",rest\n").replace(",2\n", ',"go, left"\n')
    assert load_text(tmp_path, text).labels.tolist() == ["rest", "go, left", "rest"]


def test_word_is_unicode_normalised_and_case_variants_give_a_note(tmp_path):
    words = CLEAN.replace(",1\n", ",pied levé\n", 1).replace(",1\n", ",pied leve\u0301\n").encode()
    trials = load_text(tmp_path, words.replace(b",2\n", ",PIED LEVÉ\n".encode("cp1252")))
    assert trials.labels.tolist() == ["pied levé", "PIED LEVÉ", "pied levé"]
    assert made.has_note(trials, "taken as two classes")
    assert made.has_note(trials, "data.encoding")


def test_openbci_rate_is_read_from_its_comment(tmp_path):
    heading = "Sample Index, EXG Channel 0, EXG Channel 1, EXG Channel 2, Accel Channel 0, Marker, Timestamp"
    rows = [
        f"{i % 256}, {a}, {b}, {c}, {a / 9:.3f}, {MARKERS.get(i, 0)}.0, 12:00:53"
        for i, (a, b, c) in enumerate(SIGNALS.T)
    ]
    trials = load_text(
        tmp_path, "\n".join(["%OpenBCI Raw EXG Data", "%Sample Rate = 100 Hz", heading, *rows])
    )
    assert_allclose(trials.X, EXPECTED, rtol=1e-6)


def test_trial_column_separates_consecutive_trials_of_one_class(tmp_path):
    rows = [f"{i},{'aab'[i]},{a},{b},{c}" for i, trial in enumerate(EXPECTED) for a, b, c in trial.T]
    trials = load_text(tmp_path, "\n".join(["epoch,condition,C3,Cz,C4", *rows]), sfreq=100, window=None)
    assert_allclose(trials.X, EXPECTED, rtol=1e-6)
    assert trials.labels.tolist() == ["a", "a", "b"]


def test_empty_cell_is_interpolated_and_counted(tmp_path):
    cells = ROWS[60].split(",")
    trials = load_text(tmp_path, CLEAN.replace(ROWS[60], ",".join([cells[0], "", *cells[2:]])))
    assert trials.X[0, 0, 10] == pytest.approx(np.mean(SIGNALS[0, [59, 61]]))
    assert made.has_note(trials, "Gaps", ": 1.")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace(ROWS[9], "1500000000.09,1.0,oops,2.0,0"), "Line 11 of a.csv has 'oops' for Cz"),
        (CLEAN.replace(ROWS[9], ROWS[9].replace(".", ",")), "Line 11 .* decimal commas"),
        (CLEAN.replace(".", ","), "decimal commas"),
        ("\n".join(row.partition(",")[2] for row in [HEADING, *ROWS]), "data.sfreq"),
        ("Dear colleague,\nhere is the data.\n", "neither MindBigData text nor a table"),
        (HEADING, "neither MindBigData text nor a table"),
        (bytes(range(8)) * 100, "not a text file"),
        ("", "is empty"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "binary",
)
def test_unreadable_table_raises_with_the_cause(tmp_path, content, message):
    with pytest.raises(DataError, match=message):
        load_text(tmp_path, content)
