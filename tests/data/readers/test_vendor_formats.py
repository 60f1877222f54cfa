"""The formats of recording systems, on synthetic files in their layouts."""

import subprocess
import sys

import mne
import numpy as np
import pytest
from data import made
from numpy.testing import assert_allclose

from jeeg import load
from jeeg.data.readers import formats
from jeeg.errors import DataError, JeegError

COUNTS = np.round(made.noise(3, 1000) * 10).astype("<i2")
TRIALS = made.cut_trials(COUNTS / 10, [200, 500], 100)
WINDOW = {"window": (0, 1)}


def write_bci2000(path, code_state="StimulusCode", gains="0.1 0.1muV 0.0001mV"):
    """Write `COUNTS` with offsets, and codes 3 and 200 from samples 200 and 500. The second is a target."""
    lines = [
        "[ State Vector Definition ]",
        "Running 1 0 0 0",
        f"{code_state} 8 0 0 1",
        "StimulusType 1 0 1 1",
        "[ Parameter Definition ]",
        "Source int SamplingRate= 100Hz 256Hz 1 % // sample rate",
        "Source list ChannelNames= 3 C3 Cz C4 % % % // names",
        "Source floatlist SourceChOffset= { a b c } 5 0 -5 0 % %",
        f"Source floatlist SourceChGain= 3 {gains} // gains",
    ]
    first_line = "BCI2000V= 1.1 HeaderLen= 600 SourceCh= 3 StatevectorLen= 2 DataFormat= int16"
    header = "\r\n".join([first_line, *lines, ""]).ljust(598) + "\r\n"
    codes = made.trigger_line(1000, {200: [3] * 10, 500: [200] * 10}).astype(int)
    states = 1 + (codes << 1) + ((codes == 200) << 9)
    path.write_bytes(header.encode() + np.c_[COUNTS.T + np.array([5, 0, -5]), states].astype("<i2").tobytes())
    return path


def write_brainvision(header, data_suffix=".eeg", n_samples=1000):
    """Write `COUNTS`. The data file of an `.ahdr` has one more channel than the header lists."""
    data_file = header.with_suffix(data_suffix)
    markers = header.with_suffix(header.suffix.replace("hdr", "mrk"))
    (np.vstack([COUNTS, COUNTS[:1]]) if header.suffix == ".ahdr" else COUNTS).T.tofile(data_file)
    header.write_text(
        "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\n"
        f"DataFile={data_file.name}\nMarkerFile={markers.name}\nDataFormat=BINARY\nDataPoints={n_samples}\n"
        "DataOrientation=MULTIPLEXED\nNumberOfChannels=3\nSamplingInterval=10000\n"
        "[Binary Infos]\nBinaryFormat=INT_16\n[Channel Infos]\nCh1=C3,,0.1\nCh2=Cz,,0.1\nCh3=C4,,0.1\n"
    )
    markers.write_text(
        "Brain Vision Data Exchange Marker File, Version 1.0\n[Marker Infos]\n"
        "Mk1=Stimulus,a,201,1,0\nMk2=Stimulus,b,501,1,0\n"
    )
    return data_file


def write_persyst(header):
    COUNTS.T.tofile(header.with_suffix(".dat"))
    header.write_text(
        f"[FileInfo]\nFile={header.stem}.dat\nFileType=Interleaved\nSamplingRate=100\nHeaderLength=0\n"
        "Calibration=0.1\nWaveformCount=3\nDataType=0\n[ChannelMap]\nC3=1\nCz=2\nC4=3\n"
        "[Patient]\nFirst=\nMI=\nLast=\nSex=m\nHand=r\nID=\nBirthDate=01/02/80\nTestDate=01/02/2020\n"
        "TestTime=10:00:00\n[Comments]\n2.0,0.0,0,100,a\n5.0,0.0,0,100,b\n"
    )
    return header.with_suffix(".dat")


def write_nicolet(path):
    COUNTS.T.tofile(path)
    path.with_suffix(".head").write_text(
        "elec_names=[C3,Cz,C4]\nsample_freq=100\nconversion_factor=0.1\nnum_channels=3\nnum_samples=1000\n"
        "start_ts=2020-01-02 10:00:00.000\n"
    )
    path.with_name("a_events.tsv").write_text("onset\tduration\ttrial_type\n2\t0\ta\n5\t0\tb\n")
    return path


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.ahdr", write_brainvision),
        ("a.vhdr", lambda path: write_brainvision(path, ".dat")),
        ("a.lay", write_persyst),
        ("a.data", write_nicolet),
        ("a.dat", write_bci2000),
    ],
)
def test_folder_gives_the_recording_once_and_the_cache_follows_its_data_file(tmp_path, name, write):
    data_file = write(tmp_path / name)
    (tmp_path / "other.dat").write_bytes(bytes(100))
    trials = load(tmp_path, **WINDOW)
    assert trials.ch_names == ("C3", "Cz", "C4")
    assert_allclose(trials.X, TRIALS, atol=1e-4)
    sample = COUNTS[1, 200:201].tobytes()
    data_file.write_bytes(data_file.read_bytes().replace(sample, (COUNTS[1, 200:201] + 1).tobytes()))
    assert load(tmp_path, **WINDOW).X[0, 1, 0] == pytest.approx(TRIALS[0, 1, 0] + 0.1, abs=1e-4)


@pytest.mark.parametrize("code_state", ["StimulusCode", "TargetCode"])
def test_any_state_of_bci2000_can_be_the_class(tmp_path, code_state):
    path = write_bci2000(tmp_path / "a.dat", code_state)
    assert load(path, **WINDOW).labels.tolist() == ["3", "200"]
    assert load(path, marker="StimulusType", **WINDOW).labels.tolist() == ["0", "1"]


def test_files_that_disagree_with_their_header_are_refused(tmp_path):
    path = write_bci2000(tmp_path / "a.dat")
    path.write_bytes(path.read_bytes()[:-1])
    write_bci2000(tmp_path / "b.dat", gains="0.1")
    write_brainvision(tmp_path / "c.vhdr", n_samples=500)
    (tmp_path / "d.cnt").write_bytes(b"RIFF" + (5000).to_bytes(4, "little") + b"CNT ")
    messages = {
        "a.dat": "whole sample",
        "b.dat": "calibrates",
        "c.vhdr": "500 samples",
        "d.cnt": "5000 bytes",
    }
    for name, message in messages.items():
        with pytest.raises(DataError, match=message):
            load(tmp_path / name, **WINDOW)


@pytest.mark.parametrize(("header", "write"), [("a.ahdr", write_brainvision), ("a.lay", write_persyst)])
def test_data_file_is_answered_with_its_own_header(tmp_path, header, write):
    with pytest.raises(DataError, match=f"header file, {header}"):
        load(write(tmp_path / header), **WINDOW)


@pytest.mark.parametrize(("name", "package"), [("a.cnt", "antio"), ("a.cdt", "curryreader")])
def test_missing_package_is_named(tmp_path, monkeypatch, name, package):
    monkeypatch.setitem(sys.modules, package, None)
    (tmp_path / name).write_bytes(b"RIFF" + bytes(20))
    with pytest.raises(JeegError, match=f"needs {package}.*pip install"):
        load(tmp_path, **WINDOW)


def test_format_that_only_mne_knows_is_read(tmp_path, monkeypatch):
    def read_new(path, **options):
        return made.make_raw(np.load(path.with_suffix(".samples")), events=[(2, "a"), (5, "b")])

    known = sys.modules[mne.io.read_raw.__module__]._get_supported() | {".new": {"New": read_new}}
    monkeypatch.setattr("mne.io._read_raw._get_supported", lambda: known)
    (tmp_path / "a.new").write_text("header")
    for factor in (1, 2):  # the cache must notice the second file
        with (tmp_path / "a.samples").open("wb") as file:
            np.save(file, factor * COUNTS / 10)
        assert_allclose(load(tmp_path, **WINDOW).X, factor * TRIALS, atol=1e-4)
    assert formats.format_of(tmp_path / "a.samples") is None


def test_listed_formats_are_read_if_mne_drops_its_private_list(tmp_path, monkeypatch):
    monkeypatch.delattr("mne.io._read_raw._get_supported")
    (tmp_path / "a.ns3").write_bytes(bytes(100))
    with pytest.raises(DataError, match="not a file that jeeg can read"):
        load(tmp_path / "a.ns3")
    write_bci2000(tmp_path / "b.dat")
    assert_allclose(load(tmp_path, **WINDOW).X, TRIALS, atol=1e-4)


def test_other_file_with_a_suffix_of_mne_is_not_called_damaged(tmp_path):
    (tmp_path / "a.bin").write_bytes(bytes(100))
    with pytest.raises(DataError, match=r"not the kind of \.bin file that MNE reads"):
        load(tmp_path, **WINDOW)


def test_cache_hit_does_not_import_mne(tmp_path):
    write_bci2000(tmp_path / "a.dat")
    (tmp_path / "a.prm").write_text("parameters")
    load(tmp_path, **WINDOW)
    script = f"import jeeg, sys; jeeg.load({str(tmp_path)!r}, window=(0, 1)); assert 'mne' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("starts", [None, range(10)])
def test_edf_annotations_that_lack_their_final_zero(tmp_path, starts):
    channels = dict(zip(made.CH_NAMES, COUNTS / 10, strict=True))
    path = made.write_edf(tmp_path / "a.edf", channels, 10, events=[(1.14, "a"), (5, "+1.5")], starts=starts)
    ended = b"+0\x14\x14\0+1.14\x14a\x14\0"
    assert ended in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(ended, ended.replace(b"\0", b"") + b"\0\0"))
    trials = load(path, **WINDOW)
    assert trials.labels.tolist() == ["a", "+1.5"]
    assert_allclose(trials.onset, [1.14, 5])
