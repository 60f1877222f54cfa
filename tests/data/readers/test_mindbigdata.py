"""MindBigData text files."""

import logging
import re
import tracemalloc
import zipfile

import numpy as np
import pytest
from data import made
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jeeg import load
from jeeg.data.readers.mindbigdata import DEVICES, parse
from jeeg.data.recording import Reading
from jeeg.data.settings import DataSettings
from jeeg.errors import DataError

X = made.noise(6, 4, 20)
CODES = [3, -1, 0, 9, -1, 3]


def make_lines(trials=X, codes=CODES, device="MU"):
    return [
        f"{i}\t{100 + event}\t{device}\t{name}\t{code}\t{len(signal)}\t{','.join(map(str, signal))}\n"
        for event, (trial, code) in enumerate(zip(trials, codes, strict=True))
        for i, (name, signal) in enumerate(zip(DEVICES[device].ch_names, trial, strict=True))
    ]


def load_text(tmp_path, content, **keys):
    (tmp_path / "a.txt").write_bytes(content if isinstance(content, bytes) else "".join(content).encode())
    return load(tmp_path / "a.txt", **keys)


CLEAN = "".join(make_lines())
VARIANTS = {
    "bom and crlf": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "lower case": CLEAN.lower(),
    "commas": CLEAN.replace("\t", ","),
    "semicolons": CLEAN.replace("\t", ";"),
    "spaces": CLEAN.replace("\t", " "),
    "decimal commas": CLEAN.replace("\t", ";").replace(",", ";").replace(".", ","),
    "quoted": ('"' + CLEAN.replace("\t", '","').replace("\n", '"\n"'))[:-1],
    "spreadsheet": ['"' + line.replace(",", '",', 1).replace("\n", ",,,\n,,,,\n") for line in make_lines()],
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d)", r'"\1,\2"', CLEAN),
    "titles": f"MindBigData 2015\n\nid\tevent\tdevice\tchannel\tcode\tsize\tdata\n{CLEAN}",
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_trials_are_the_same_however_the_file_was_saved(tmp_path, variant):
    trials = load_text(tmp_path, VARIANTS[variant])
    assert_allclose(trials.X, X, rtol=1e-6)
    assert trials.labels.tolist() == list(map(str, CODES))
    assert trials.notes == ()


@pytest.mark.parametrize(
    ("device", "channels", "sfreq"), [("EP", 14, 128), ("MU", 4, 220), ("IN", 5, 128), ("MW", 1, 512)]
)
def test_each_device_is_read_from_a_zip(tmp_path, device, channels, sfreq):
    signals = made.noise(6, channels, 20)
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(f"{device}.txt", "".join(make_lines(signals, device=device)))
    trials = load(tmp_path / "a.zip")
    assert_allclose(trials.X, signals, rtol=1e-6)
    assert trials.sfreq == sfreq


@given(
    st.sampled_from(list(DEVICES)),
    st.lists(st.integers(18, 22), min_size=1, max_size=8),
    st.integers(0, 2**32),
)
def test_shuffled_lines_give_the_complete_events_cropped_to_the_shortest(device, lengths, seed):
    rng = np.random.default_rng(seed)
    channels = len(DEVICES[device].ch_names)
    trials = [rng.integers(-999, 999, (channels, length)) for length in lengths]
    codes = rng.integers(-1, 10, len(trials))
    complete = [0, *(i for i in range(1, len(trials)) if rng.random() < 0.7)]
    text = []
    for n, line in enumerate(make_lines(trials, codes, device)):
        trial, channel = divmod(n, channels)
        if trial in complete or channel > 0:  # the other trials lose their first channel
            text.append(line)
    reading = Reading(DataSettings())
    recording = parse(rng.permutation(text).tolist(), "a.txt", reading)
    shortest = min(lengths[i] for i in complete)
    assert recording.signals.tolist() == [trials[i][:, :shortest].tolist() for i in complete]
    assert recording.events.tolist() == [str(codes[i]) for i in complete]
    dropped = (
        logging.WARNING,
        f"Events dropped because a channel is missing: {len(trials) - len(complete)}.",
    )
    assert (dropped in reading.notes) == (channels > 1 and len(complete) < len(trials))


def test_truncated_event_is_dropped_and_does_not_shorten_the_others(tmp_path, caplog):
    text = make_lines()
    text[5] = ",".join(text[5].split(",")[:4]) + "\n"
    trials = load_text(tmp_path, text)
    assert_allclose(trials.X, np.delete(X, 1, axis=0), rtol=1e-6)
    assert [record.getMessage() for record in caplog.records if record.levelno == logging.WARNING] == [
        "Rows with fewer samples than their size field says: 1.",
        "Events dropped because they are much shorter than the rest: 1.",
    ]


def test_binary_task_is_digit_against_none(tmp_path):
    trials = load_text(tmp_path, CLEAN, task="binary")
    assert trials.labels.tolist() == ["none" if code < 0 else "digit" for code in CODES]
    with pytest.raises(DataError, match="codes -1 to 9"):
        load(made.write_npz(tmp_path / "a.npz"), task="binary")


def test_binary_by_code_samples_each_code_before_relabelling(tmp_path):
    trials = load_text(tmp_path, CLEAN, task="binary_by_code", per_class=1)
    assert sorted(trials.labels) == sorted("none" if code < 0 else "digit" for code in set(CODES))
    assert len(trials) > len(load_text(tmp_path, CLEAN, task="binary", per_class=1)) == 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\tMU\t", "\tEP\t", "device EP"),
        ("FP1", "Oz", "channel OZ"),
        (",", ",x", "not a number"),
        ("\t-1\t", "\t4\t", "code 4"),
        ("\t-1\t", "\tx\t", "does not hold"),
    ],
)
def test_invalid_line_raises_with_its_number(tmp_path, old, new, message):
    text = make_lines()
    text[5] = text[5].replace(old, new, 1)
    with pytest.raises(DataError, match=f"Line 6 of a.txt.*{message}"):
        load_text(tmp_path, text)


def test_damaged_first_line_is_not_taken_for_a_title(tmp_path):
    with pytest.raises(DataError, match="Line 1 of"):
        load_text(tmp_path, CLEAN.replace("MU", "MU.", 1))


def test_zip_bomb_raises_before_unpacking(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.txt", b"\n" * 11_000_000)
    with pytest.raises(DataError, match="times its size"):
        load(tmp_path / "a.zip")
    with pytest.raises(DataError, match=r"data\.max_gb"):
        load(tmp_path / "a.zip", max_gb=0.01)


def test_loading_does_not_copy_the_samples(tmp_path):
    (tmp_path / "a.txt").write_text(
        "".join(make_lines(np.tile(made.noise(4, 500), (300, 1, 1)), [1, 2] * 150))
    )
    tracemalloc.start()
    try:
        trials = load(tmp_path / "a.txt", cache=False)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.6 * trials.X.nbytes
