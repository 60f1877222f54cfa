"""Each real file gives the microvolts and the event times of a reading that uses neither jeeg nor MNE."""

import re
import shutil
import struct

import edfio
import numpy as np
import pandas as pd
import pytest
from data import made
from numpy.testing import assert_allclose
from scipy.io import loadmat

from jeeg import load
from jeeg.data.electrodes import standard_names
from jeeg.errors import DataError

LENGTH = 20  # samples of a trial


@pytest.fixture
def folder(real_data):
    return real_data / "formats"


def assert_trials(source, channels, sfreq, expected_events, /, atol=1e-3, **keys):
    """Check the trials of a source against µV by channel name, and (sample, name) events."""
    trials = load(source, window=(0, LENGTH / sfreq), cache=False, **keys)
    samples, names = zip(*expected_events, strict=True)
    by_name = dict(zip(standard_names(list(channels)), channels.values(), strict=True))
    signals = np.array([by_name[name] for name in trials.ch_names])
    assert trials.sfreq == sfreq
    assert trials.labels.tolist() == list(names)
    assert_allclose(trials.onset, np.array(samples) / sfreq)
    assert_allclose(trials.X, made.cut_trials(signals, samples, LENGTH), rtol=1e-6, atol=atol)
    return trials


def channels_of(edf):
    return {signal.label: signal.data for signal in edf.signals}


def read_brainvision(header):
    """Return the µV of each channel, and the (sample, name) markers of the experiment."""
    text = header.read_text(encoding="utf-8")
    fields = dict(re.findall(r"^(\w+)=(.*)$", text, re.MULTILINE))
    channels = re.findall(r"^Ch\d+=([A-Za-z]\w*),\w*,([\d.]*)", text, re.MULTILINE)
    dtype = {"INT_16": "<i2", "IEEE_FLOAT_32": "<f4"}[fields["BinaryFormat"]]
    order = {"MULTIPLEXED": "F", "VECTORIZED": "C"}[fields["DataOrientation"]]
    counts = np.fromfile(header.with_name(fields["DataFile"]), dtype).reshape(len(channels), -1, order=order)
    signals = {name: row * float(step or 1) for (name, step), row in zip(channels, counts, strict=True)}
    markers = header.with_suffix(".vmrk").read_text(encoding="utf-8")
    found = re.findall(r"^Mk\d+=((?:Stimulus|Event|Response|Optic),.*?),(\d+)", markers, re.MULTILINE)
    return signals, [(int(position) - 1, name.replace(",", "/")) for name, position in found]


@pytest.mark.parametrize(
    ("name", "sfreq"), [("test.vhdr", 1000), ("brainvision_segments/bv_segexport_bin.vhdr", 512)]
)
def test_brainvision(folder, name, sfreq):
    signals, events = read_brainvision(folder / name)
    assert_trials(folder / name, signals, sfreq, events)


def test_bids(folder):
    [header] = folder.glob("tiny_bids/*/*/eeg/*.vhdr")
    [table] = header.parent.glob("*_events.tsv")
    events = pd.read_csv(table, sep="\t")[["sample", "trial_type"]].to_numpy()
    assert_trials(folder / "tiny_bids", read_brainvision(header)[0], 5000, events)


def test_fif_equals_the_brainvision_file_that_it_was_made_from(folder):
    signals, markers = read_brainvision(folder / "test.vhdr")
    numbered = {f"EEG {i + 1:03}": row for i, row in enumerate(signals.values())}
    events = [(sample, name[-3:]) for sample, name in markers if name.startswith(("Stimulus", "Event"))]
    assert_trials(folder / "test_bin_raw.fif", numbered, 1000, events)


@pytest.mark.parametrize(("name", "sfreq"), [("test.edf", 512), ("test_utf8_annotations.edf", 200)])
def test_edf(folder, name, sfreq):
    edf = edfio.read_edf(folder / name)
    events = [(round(note.onset * sfreq), note.text) for note in edf.annotations]
    at_full_rate = {signal.label: signal.data for signal in edf.signals if signal.sampling_frequency == sfreq}
    at_full_rate.pop("Status", None)
    keys = {"events": sorted({text for _, text in events}), "channels": list(at_full_rate)}
    assert_trials(folder / name, at_full_rate, sfreq, events, **keys)


def test_bdf_and_its_copy_in_curry(folder):
    bdf = edfio.read_bdf(folder / "test_bdf_stim_channel.bdf")
    codes = bdf.get_signal("Status").digital & 0xFFFF
    events = [(i, str(codes[i])) for i in np.flatnonzero(np.diff(codes) > 0) + 1]
    assert len(events) == 9
    assert_trials(folder / "test_bdf_stim_channel.bdf", channels_of(bdf), 500, events)

    pytest.importorskip("curryreader")
    [data_file] = folder.glob("curry/*.cdt")
    signals = dict(zip(["C3", "C4", "Cz"], np.fromfile(data_file, "<f4").reshape(-1, 3).T, strict=True))
    for source in (data_file, data_file.parent, data_file.with_suffix(".cdt.dpa")):
        assert_trials(source, signals, 500, events, events=["1", "2", "4"])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"SampleFreqHz         =  500", b"SampleFreqHz = 250", "two sampling rates"),
        (b"NumSamples           =  5000", b"NumSamples = 6000", "promises 6000 samples"),
        (b"= SAMP", b"= CHAN", "one after another"),
    ],
)
def test_curry_header_that_disagrees_is_refused(folder, tmp_path, old, new, message):
    pytest.importorskip("curryreader")
    for file in folder.glob("curry/*"):
        content = file.read_bytes()
        (tmp_path / file.name).write_bytes(content.replace(old, new) if file.suffix == ".dpa" else content)
    with pytest.raises(DataError, match=message):
        load(tmp_path, window=(0, 0.1))


def test_gdf(folder):
    content = (folder / "sample.gdf").read_bytes()
    n_records, _, _, n_channels = struct.unpack_from("<qIII", content, 236)
    low, high = np.frombuffer(content, "<f8", 2 * n_channels, 256 + 104 * n_channels).reshape(2, -1)
    digital_low, digital_high = np.frombuffer(content, "<i8", 8, 256 + 120 * n_channels).reshape(2, -1)
    data_start = 256 * (n_channels + 1)
    counts = np.frombuffer(content, "<i2", n_records * n_channels, data_start).reshape(-1, n_channels)
    signals = low + (counts - digital_low) * (high - low) / (digital_high - digital_low)
    table = content[data_start + counts.nbytes :]
    [n_events] = struct.unpack_from("<I", table, 4)
    positions = np.frombuffer(table, "<u4", n_events, 8)
    codes = np.frombuffer(table, "<u2", n_events, 8 + 4 * n_events)
    cues = [(int(i) - 1, str(code)) for i, code in zip(positions, codes, strict=True) if code in (769, 770)]
    channels = {f"Channel {number}": row for number, row in zip((1, 2, 3, 5), signals.T, strict=True)}
    assert len(cues) == 40
    assert_trials(folder / "sample.gdf", channels, 256, cues, events=["769", "770"])


def test_eeglab(folder):
    eeg = loadmat(folder / "test_raw_2021.set", simplify_cells=True)
    channels = {f"EEG {i:03}": row for i, row in enumerate(eeg["data"])}  # the file names none
    events = [(round(event["latency"] - 1), event["type"]) for event in eeg["event"]]
    assert_trials(folder / "test_raw_2021.set", channels, eeg["srate"], events)


def test_eeglab_epochs(folder):
    path = folder / "eeglab_epochs/eeglab_data_epochs_ica.set"
    eeg = loadmat(path, simplify_cells=True)["EEG"]
    X = np.fromfile(path.with_suffix(".fdt"), "<f4").reshape(eeg["trials"], eeg["pnts"], -1).swapaxes(1, 2)
    is_eeg = ["EOG" not in channel["labels"] for channel in eeg["chanlocs"]]
    trials = load(path, cache=False)
    assert_allclose(trials.X, X[:, is_eeg], rtol=1e-6)
    assert (trials.sfreq, trials.tmin) == (eeg["srate"], eeg["xmin"])
    assert set(trials.labels) == {"square"}


def test_32_bit_neuroscan_with_other_bytes_after_its_samples(folder):
    [path] = folder.glob("neuroscan/*.cnt")
    content = path.read_bytes()
    counts = np.frombuffer(content, "<i4", 2 * 90_000, 1050).reshape(-1, 2).T
    channels = {}
    for i, name in enumerate(["F8", "FCz"]):
        baseline, sensitivity, calibration = struct.unpack_from("<h10xf8xf", content, 900 + 75 * i + 47)
        channels[name] = (counts[i] - baseline) * sensitivity * calibration / 204.8
    [table] = struct.unpack_from("<I", content, 886)
    rows = struct.iter_unpack("<HxBi11x", content[table + 9 : table + 9 + 22 * 19])
    # An event points to the end of its sample. Above 15, the keypad's byte marks a rejected span.
    events = [
        ((position - 1050) // 8 - 1, f"KeyPad Response {key}" if key else str(code))
        for code, key, position in rows
        if key <= 15 and position < 1050 + counts.nbytes
    ]
    trials = assert_trials(path, channels, 1000, events)
    assert trials.onset[0] == pytest.approx(35.4, abs=0.05)
    assert channels["FCz"].std() == pytest.approx(32, abs=0.5)
    assert made.has_note(trials, "events after its last sample")


def test_nihon_kohden_and_its_export_as_edf(folder, tmp_path):
    export = folder / "nihon_kohden/MB0400FU.EDF"
    channels = channels_of(edfio.read_edf(export))
    assert_trials(export, channels, 200, [(0, "Segment: REC START ALLE EEG"), (228, "A1+A2 OFF")])

    for suffix in (".EEG", ".21E", ".LOG"):
        shutil.copy(export.with_suffix(suffix), tmp_path)
    channels = {re.sub(r"^(EEG|POL) |-Ref$", "", name): row for name, row in channels.items()}
    # The export has rounded the samples again, to steps of 0.1 µV.
    assert_trials(tmp_path, channels, 200, [(0, "REC START ALLE EEG"), (228, "A1+A2 OFF")], atol=0.1)

    (tmp_path / "MB0400FU.21E").unlink()
    trials = load(tmp_path, window=(0, 0.1))
    assert {"Fz", "Cz", "Pz"} <= set(trials.ch_names)
    assert made.has_note(trials, "no .21E file")


def test_ant(folder):
    """The samples are compressed, so they are read with the maker's library, which MNE calls too."""
    [path] = folder.glob("ant/*.cnt")
    cnt = pytest.importorskip("antio").read_cnt(path)
    names = [cnt.get_channel(i, encoding="latin-1")[0] for i in range(cnt.get_channel_count())]
    signals = np.reshape(cnt.get_samples(0, cnt.get_sample_count()), (-1, len(names))).T
    events = [(cnt.get_trigger(i)[1], "impedance") for i in range(cnt.get_trigger_count())]
    assert_trials(path.parent, dict(zip(names, signals, strict=True)), 1000, events, events="impedance")


def test_openbci(folder):
    path = folder / "openbci_v6.txt"
    expected = pd.read_csv(path, comment="%").filter(like="EXG").to_numpy().T
    trials = load(path, windows=(1, 1), background="rest", cache=False)
    assert trials.sfreq == 250
    assert_allclose(np.asarray(trials.X), made.cut_trials(expected, range(0, 2750, 250), 250), rtol=1e-6)


def test_sleep_edf_hypnogram(folder, tmp_path):
    hypnogram = shutil.copy(folder / "sleep_edf/SC4001EC-Hypnogram.edf", tmp_path)
    edf = edfio.read_edf(hypnogram)
    signal = edfio.EdfSignal(made.noise(86_400), 1, label="Fpz-Cz", physical_dimension="uV")
    night = edfio.Edf([signal], starttime=edf.starttime, data_record_duration=30)
    night.startdate = edf.startdate
    night.write(tmp_path / "SC4001E0-PSG.edf")
    stages = [note for note in edf.annotations if note.text == "Sleep stage 2"]
    trials = load(tmp_path, events=["Sleep stage 2"], windows=(30, 30))
    expected = [np.arange(note.onset, note.onset + note.duration, 30) for note in stages]
    assert_allclose(trials.onset, np.concatenate(expected))
