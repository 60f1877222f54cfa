"""FieldTrip, XDF, Neuroscan and EGI, on synthetic files in their layouts."""

import datetime
import struct
from collections.abc import Sequence
from typing import NamedTuple

import h5py
import numpy as np
import pytest
from data import made
from numpy.testing import assert_allclose
from scipy.io import savemat

from jeeg import load
from jeeg.errors import DataError

X = made.noise(6, 3, 50)
SIGNALS = made.noise(3, 3000)
WINDOW = {"window": (0, 1)}


def cell_array(items):
    array = np.empty((1, len(items)), object)
    for i, item in enumerate(items):
        array[0, i] = item
    return array


def save_v73(path, variables):
    """Write MATLAB's HDF5 layout: axes reversed, text as 16-bit codes, cells as references."""

    def write_variable(group, name, value):
        if isinstance(value, dict):
            item = group.create_group(name)
            matlab_class = "struct"
            for key, field in value.items():
                write_variable(item, key, field)
        elif isinstance(value, str):
            item = group.create_dataset(name, data=np.array([[ord(c)] for c in value], "u2"))
            matlab_class = "char"
        elif np.asarray(value).dtype == object:
            references_group = file.require_group("#refs#")
            references = [
                [write_variable(references_group, str(len(references_group)), each).ref]
                for each in value.ravel()
            ]
            item = group.create_dataset(name, data=np.array(references, h5py.ref_dtype))
            matlab_class = "cell"
        else:
            item = group.create_dataset(name, data=np.atleast_2d(value).T.astype(float))
            matlab_class = "double"
        item.attrs["MATLAB_class"] = np.bytes_(matlab_class)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write_variable(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def fieldtrip_struct(trials=X, **changes):
    fields = {
        "trial": cell_array(trials),
        "time": cell_array([np.arange(trial.shape[1]) / 50 - 0.2 for trial in trials]),
        "label": cell_array(made.CH_NAMES[: len(trials[0])]).T,
        "fsample": 50.0,
        "trialinfo": np.resize([3.0, 4.0], (len(trials), 1)),
        "sampleinfo": 100.0 * np.arange(len(trials))[:, None] + [1, 50],
    }
    return {name: value for name, value in (fields | changes).items() if value is not None}


@pytest.mark.parametrize("save", [savemat, save_v73])
@pytest.mark.parametrize(
    ("channels", "changes"), [(3, {}), (1, {}), (3, {"fsample": None}), (3, {"time": None})]
)
def test_fieldtrip_struct_needs_no_keys(tmp_path, save, channels, changes):
    save(tmp_path / "a.mat", {"clean": fieldtrip_struct(X[:, :channels], **changes)})
    trials = load(tmp_path / "a.mat")
    assert_allclose(trials.X, X[:, :channels], rtol=1e-6)
    assert trials.labels.tolist() == ["3", "4"] * 3
    assert trials.sfreq == 50
    assert trials.ch_names == tuple(made.CH_NAMES[:channels])
    assert trials.tmin == (0 if "time" in changes else -0.2)
    assert_allclose(trials.onset + trials.tmin, 2 * np.arange(6), atol=1e-9)


def test_fieldtrip_crops_unequal_trials_and_finds_the_class_column(tmp_path):
    info = np.c_[np.arange(6), [3, 4] * 3, np.linspace(0.3, 0.9, 6)]
    savemat(tmp_path / "a.mat", fieldtrip_struct([X[0, :, :40], *X[1:]], trialinfo=info))
    trials = load(tmp_path / "a.mat")
    assert_allclose(trials.X, X[..., :40], rtol=1e-6)
    assert trials.classes == ("3", "4")
    savemat(tmp_path / "a.mat", {"data": fieldtrip_struct(trialinfo=np.c_[info, [0, 0, 1, 1, 1, 0]])})
    with pytest.raises(DataError, match=r"column 2 or 4 of trialinfo.*data\.marker=2"):
        load(tmp_path / "a.mat")
    assert load(tmp_path / "a.mat", marker="4").y.tolist() == [0, 0, 1, 1, 1, 0]


def test_fieldtrip_without_labels_or_with_two_structs_raises(tmp_path):
    savemat(tmp_path / "a.mat", {"one": fieldtrip_struct(trialinfo=None), "two": fieldtrip_struct()})
    with pytest.raises(DataError, match="structs: one, two"):
        load(tmp_path / "a.mat")
    with pytest.raises(DataError, match="no trialinfo"):
        load(tmp_path / "a.mat", variables="X=one")
    assert len(load(tmp_path / "a.mat", variables="X=two")) == 6


def test_continuous_fieldtrip_data_uses_its_event_struct(tmp_path):
    event = np.array([(101, "go"), (401, "stop")], [("sample", object), ("value", object)])
    savemat(tmp_path / "a.mat", {"data": fieldtrip_struct([SIGNALS], trialinfo=None), "event": event})
    assert_allclose(load(tmp_path / "a.mat", **WINDOW).X, made.cut_trials(SIGNALS, [100, 400], 50), rtol=1e-6)


class Stream(NamedTuple):
    """An XDF stream. `samples` are words, or (sample, channel) µV; `times` are on the recorder's clock."""

    name: str
    type: str
    sfreq: float
    times: Sequence[float]
    samples: Sequence
    clock_offset: float = 0.0


# The tags of XDF's chunks.
FILE_HEADER = 1
STREAM_HEADER = 2
SAMPLES = 3
CLOCK_OFFSET = 4
STREAM_FOOTER = 6


def xdf_chunk(tag, content):
    return struct.pack("<BIH", 4, len(content) + 2, tag) + content


def xdf_stream_chunks(stream):
    """Yield the (tag, content) of each chunk of a stream."""
    is_text = isinstance(stream.samples[0], str)
    channels = "".join(
        f"<channel><label>{name}</label><unit>millivolts</unit></channel>" for name in made.CH_NAMES
    )
    fields = {
        "name": stream.name,
        "type": stream.type,
        "nominal_srate": stream.sfreq,
        "channel_count": 1 if is_text else 3,
        "channel_format": "string" if is_text else "float32",
        "desc": f"<channels>{channels}</channels>",
    }
    xml = "".join(f"<{tag}>{value}</{tag}>" for tag, value in fields.items())
    yield STREAM_HEADER, f"<info>{xml}</info>".encode()

    rows = [struct.pack("<BI", 4, len(stream.samples))]
    for time, sample in zip(stream.times, stream.samples, strict=True):
        rows.append(struct.pack("<Bd", 8, time - stream.clock_offset))
        if is_text:
            rows.append(bytes([1, len(sample)]) + sample.encode())
        else:
            rows.append((sample / 1e3).astype("<f4").tobytes())
    yield SAMPLES, b"".join(rows)
    for time in range(1000, 1040, 5):
        yield CLOCK_OFFSET, struct.pack("<dd", time - stream.clock_offset, stream.clock_offset)
    yield STREAM_FOOTER, b"<info><sample_count>1</sample_count></info>"


def write_xdf(path, *streams):
    content = b"XDF:" + xdf_chunk(FILE_HEADER, b"<info><version>1.0</version></info>")
    for stream_id, stream in enumerate(streams, 1):
        for tag, chunk in xdf_stream_chunks(stream):
            content += xdf_chunk(tag, struct.pack("<I", stream_id) + chunk)
    path.write_bytes(content)
    return path


@pytest.mark.parametrize("jitter", [0, 0.02])
def test_xdf_markers_are_aligned_despite_drift_jitter_and_a_dropout(tmp_path, jitter):
    pytest.importorskip("pyxdf")
    true_times = 1000 + np.arange(3000) / 100.4  # faster than the nominal 100 Hz
    true_times[1500:] += 1.5  # a dropout
    stamps = true_times + np.random.default_rng(0).uniform(-jitter, jitter, 3000)
    cues = [200, 1450, 1600, 2800]
    markers = Stream(
        "cues", "Markers", 0, [999, *true_times[cues]], ["early", "a", "a", "b", "a"], clock_offset=-77.0
    )
    path = write_xdf(
        tmp_path / "a.xdf",
        markers,
        Stream("amp", "EEG", 100, stamps, SIGNALS.T, clock_offset=12.5),
        Stream("imu", "Motion", 100, true_times, -SIGNALS.T),
    )
    trials = load(path, **WINDOW)
    assert trials.labels.tolist() == ["a", "b", "a"]
    assert trials.ch_names == tuple(made.CH_NAMES)
    assert trials.sfreq == 100
    assert_allclose(trials.X, made.cut_trials(SIGNALS, [200, 1600, 2800], 100), atol=1e-4)


def test_xdf_with_two_eeg_streams_needs_data_stream_and_a_damaged_one_raises(tmp_path):
    pytest.importorskip("pyxdf")
    stamps = 1000 + np.arange(3000) / 100
    streams = [Stream("ann", "EEG", 100, stamps, SIGNALS.T), Stream("bo", "EEG", 100, stamps, -SIGNALS.T)]
    path = write_xdf(tmp_path / "a.xdf", *streams, Stream("cues", "Markers", 0, [1002], ["a"]))
    with pytest.raises(DataError, match=r"ann or bo.*data\.stream"):
        load(path, **WINDOW)
    assert_allclose(load(path, stream="BO", **WINDOW).X[0], -SIGNALS[:, 200:300], atol=1e-4)
    path.write_text("not XDF")
    with pytest.raises(DataError, match=r"a\.xdf is damaged"):
        load(path, **WINDOW)


def write_cnt(path, sample_bytes, claimed_samples, trailer=b""):
    """Write `SIGNALS` at 100 Hz as Neuroscan does, with events 1 and 2 at samples 200 and 900."""
    n_channels = len(SIGNALS)
    data_start = 900 + 75 * n_channels
    samples = np.round(SIGNALS.T * 50).astype(f"<i{sample_bytes}").tobytes() + trailer
    setup = bytearray(900)
    setup[:11] = b"Version 3.0"
    setup[225:243] = b"01/02/03\0\x0010:11:12"
    struct.pack_into("<H", setup, 370, n_channels)
    struct.pack_into("<H", setup, 376, 100)  # the rate
    struct.pack_into("<i", setup, 864, claimed_samples)
    struct.pack_into("<i", setup, 886, data_start + len(samples))  # where the event table is
    channel_headers = b"".join(
        struct.pack("<10s9x2f32xf8xf", name.encode(), i, i % 2, 204.8, 0.02)
        for i, name in enumerate(made.CH_NAMES)
    )
    events = b"".join(
        struct.pack("<HBBl", code, 0, 0, data_start + (onset + 1) * n_channels * sample_bytes)
        for onset, code in ((200, 1), (900, 2))
    )
    path.write_bytes(setup + channel_headers + samples + struct.pack("<Bll", 1, len(events), 0) + events)


@pytest.mark.parametrize("claimed", [3000, 0, 77])
@pytest.mark.parametrize("sample_bytes", [2, 4])
def test_neuroscan_sample_width_is_found_even_if_the_header_miscounts(tmp_path, sample_bytes, claimed):
    write_cnt(tmp_path / "a.cnt", sample_bytes, claimed)
    trials = load(tmp_path, **WINDOW)
    assert trials.labels.tolist() == ["1", "2"]
    assert_allclose(trials.X, made.cut_trials(SIGNALS, [200, 900], 100), atol=1e-4)


@pytest.mark.parametrize(
    "trailer", [bytes(6000), np.random.default_rng(0).bytes(6001)], ids=["zeros", "noise"]
)
@pytest.mark.parametrize("sample_bytes", [2, 4])
def test_neuroscan_bytes_after_the_samples_are_not_signal(tmp_path, sample_bytes, trailer):
    write_cnt(tmp_path / "a.cnt", sample_bytes, 3000, trailer)
    trials = load(tmp_path, windows=(1, 1), background="rest")
    assert_allclose(np.asarray(trials.X)[-1], SIGNALS[:, -100:], atol=1e-4)


def test_egi_mff_folder_is_one_recording(tmp_path):
    mffpy = pytest.importorskip("mffpy")
    from mffpy.bin_writer import BinWriter

    signals = made.noise(33, 1500)
    start = datetime.datetime(2020, 1, 2, 3, 4, 5, 1000, datetime.UTC)
    for name in ("S1", "S2"):
        writer = mffpy.Writer(str(tmp_path / f"{name}.mff"))
        samples = BinWriter(250)
        samples.add_block(signals.astype(np.float32))
        writer.addxml("fileInfo", recordTime=start)
        writer.addbin(samples)
        writer.add_coordinates_and_sensor_layout("HydroCel GSN 32 1.0")
        events = [
            {"beginTime": start + datetime.timedelta(seconds=second), "duration": 1, "code": code}
            for second, code in ((1, "left"), (2, "rght"), (4, "left"))
        ]
        writer.addxml("eventTrack", "Events_cues.xml", name="cues", trackType="STIM", events=events)
        writer.write()
    trials = load(tmp_path / "S1.mff", **WINDOW)
    assert trials.labels.tolist() == ["left", "rght", "left"]
    assert_allclose(trials.X, made.cut_trials(signals, [250, 500, 1000], 250), atol=1e-4)
    assert load(tmp_path, **WINDOW).subjects == ["1", "2"]


def test_egi_simple_binary_is_read(tmp_path):
    lines = [made.trigger_line(3000, {200: 1, 900: 1}), made.trigger_line(3000, {500: 1})]
    header = struct.pack(">i6hi5hih", 4, 2020, 1, 2, 3, 4, 5, 0, 100, 3, 1, 0, 0, 3000, 2) + b"leftrght"
    (tmp_path / "a.raw").write_bytes(header + np.vstack([SIGNALS, *lines]).T.astype(">f4").tobytes())
    trials = load(tmp_path / "a.raw", **WINDOW)
    assert trials.labels.tolist() == ["left", "rght", "left"]
    assert_allclose(trials.X, made.cut_trials(SIGNALS, [200, 500, 900], 100), atol=1e-4)
