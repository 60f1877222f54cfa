"""EDF, BDF, GDF, BrainVision, EEGLAB, FIF, CNT and EGI files, BIDS trees, and `Raw` and `Epochs` objects."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mne
import numpy as np

from jeeg.data import buffers, channel_types, electrodes, triggers
from jeeg.data.readers import edf, eeglab, event_files, graz, neuroscan, sidecars
from jeeg.data.readers.named_values import take_values
from jeeg.data.recording import NoRecordingError, Reading, Recording
from jeeg.errors import DataError, require

_NO_RECORDINGS = ("evoked", "ica", "cov", "forward", "inverse")
_KINDS: dict[str, channel_types.Kind] = {
    "eeg": "eeg",
    "ecog": "eeg",
    "seeg": "eeg",
    "csd": "eeg",
    "eog": "eog",
}


def read(path: Path, reading: Reading) -> Iterator[Recording]:
    """Yield the one recording of a file."""
    suffix = path.suffix.lower()
    with warnings.catch_warnings(record=True) as caught, mne.utils.use_log_level("warning"), _unlogged():
        warnings.simplefilter("always")
        instance = _open(path, reading)
        header = edf.header_of(path) if suffix in (".edf", ".bdf") else None
        messages = [str(warning.message) for warning in caught]
        if header and header.paused and not sidecars.bids_root(path):  # whose events we read ourselves
            messages = [message for message in messages if not message.startswith("Omitted")]
        _check_whole(path, instance, messages, reading)
        if header:
            recording = _from_edf(instance, path, header, reading)
        else:
            # EGI's trigger channels repeat its annotations.
            recording = from_object(instance, reading, path.name, stim=suffix not in (".mff", ".raw"))
        if suffix == ".set" and not recording.continuous:
            eeglab.label_epochs(recording, path, reading)
        if recording.continuous and not reading.settings.marker and (file := sidecars.mne_events(path)):
            samples, durations, names = event_files.of_raw(file, instance)
            seconds, sfreq = samples / instance.info["sfreq"], float(recording.sfreq or 0)
            recording.set_annotations(
                seconds, durations * bool(reading.settings.windows), names, sfreq, reading
            )
            reading.guess("marker", "Events come from MNE's event file beside a recording (data.marker).")
    _check_physionet_task(path, reading)
    yield graz.with_conventions(recording, path, reading)


def _from_edf(raw: Any, path: Path, header: edf.Header, reading: Reading) -> Recording:
    reading.allow(8 * len(raw.ch_names) * int(raw.n_times), path.name)
    signals, sfreq = edf.at_one_rate(path, raw, header, reading) or (
        _signals(raw, one_rate=True),
        raw.info["sfreq"],
    )
    recording = _recording(raw, path.name, signals, sfreq)
    recording.units, recording.scaled = header.of_channels(header.units), edf.scales(header)
    if header.paused:
        edf.place_records(recording, path, header, reading)
    if not header.paused or sidecars.bids_root(path):
        _add_annotations(recording, raw, reading)
    stim = sorted({*_stim_channels(raw), *edf.triggers_among(raw.ch_names)})
    triggers.sort_channels(recording, reading, stim=stim)
    return recording


def _check_physionet_task(path: Path, reading: Reading) -> None:
    """PhysioNet's motor dataset has four tasks, in turn from run 3, all with the events T1 and T2."""
    match = re.fullmatch(r"S\d{3}R(\d\d)\.edf", path.name)
    if match and int(match[1]) >= 3:
        tasks = reading.met.setdefault("tasks", set())
        tasks.add(str(int(match[1]) % 4))
        if len(tasks) > 1:
            reading.warn(
                "These PhysioNet runs are of several tasks, in which T1 and T2 mean different things. "
                "data.sessions=4,8,12 keeps the imagined left and right fist."
            )


@contextlib.contextmanager
def _unlogged() -> Iterator[None]:
    """MNE may also print its warnings; those that matter come back as notes."""
    disabled, mne.utils.logger.disabled = mne.utils.logger.disabled, True
    try:
        yield
    finally:
        mne.utils.logger.disabled = disabled


def _open(path: Path, reading: Reading) -> Any:
    suffix = path.suffix.lower()
    if suffix == ".vhdr":
        named = sidecars.brainvision_files(path)
        if named and not named[0].exists() and not path.with_suffix(".eeg").exists():
            raise DataError(f"{path.name} is only a header. Put its data file, {named[0].name}, beside it.")
    if root := sidecars.bids_root(path):
        bids = require("mne_bids", "bids")
        return bids.read_raw_bids(
            bids.get_bids_path_from_fname(path.absolute(), check=False).update(root=root)
        )
    # A recording that is cut off after its header passes for some other kinds, such as projectors.
    if suffix in (".fif", ".gz") and (held := mne.what(path)) in ("epochs", *_NO_RECORDINGS):
        if held != "epochs":
            raise NoRecordingError(f"{path.name} holds MNE's {held}, not a recording.")
        return mne.read_epochs(path, preload=False)
    if suffix == ".cnt":
        return neuroscan.open_cnt(path, reading)
    if suffix == ".mff":
        require("defusedxml.ElementTree", "egi")  # which MNE 1.11 uses without importing it
        require("mffpy", "egi")
    if suffix in (".mff", ".raw"):
        return mne.io.read_raw_egi(path, events_as_annotations=True)
    if suffix == ".set":
        from jeeg.data.readers.variables import check_mat_size

        check_mat_size(path, reading)
        try:
            return mne.io.read_raw_eeglab(path)
        except TypeError as error:
            if "trials" not in str(error):
                raise
            return mne.read_epochs_eeglab(path)
    if suffix in (".edf", ".bdf"):
        return edf.open_raw(path, reading)
    return mne.io.read_raw_fif(path) if suffix == ".gz" else mne.io.read_raw(path)


def _check_whole(path: Path, instance: Any, messages: list[str], reading: Reading) -> None:
    """MNE reads what is left of a truncated file, with a warning."""
    for message in messages:
        if "Number of records from the header" in message:
            with path.open("rb") as file:
                header = file.read(256)
            promised = int(header[236:244].strip(b" \0")) * float(header[244:252].strip(b" \0"))
            if promised > (held := instance.n_times / instance.info["sfreq"]):
                raise DataError(
                    f"{path} is truncated: its header promises {promised:g} s, but it holds {held:g} s."
                )
        elif "Invalid tag" in message:
            raise DataError(f"{path} is truncated: it ends in the middle of a FIF tag.")
        elif re.match(r"Omitted \d+ annotation", message):
            reading.warn(f"{path.name} has events after its last sample, so it may be truncated.")


def from_object(
    instance: Any, reading: Reading, origin: str | None = None, *, stim: bool = True
) -> Recording:
    """Convert a `Raw` or an `Epochs`, which is left unchanged. Without `stim`, triggers are ignored."""
    origin = origin or f"the {type(instance).__name__}"
    if not isinstance(instance, mne.io.BaseRaw | mne.BaseEpochs):
        raise DataError(
            f"A source is text, a path, Trials, or an MNE Raw or Epochs, not {type(instance).__name__}. Wrap "
            "arrays as jeeg.Trials(X, y, sfreq)."
        )
    continuous = isinstance(instance, mne.io.BaseRaw)
    samples = instance.n_times if continuous else len(instance.events) * len(instance.times)
    reading.allow(8 * len(instance.ch_names) * int(samples), origin)
    if not continuous:
        return _from_epochs(instance, origin, reading)
    if waiting := [projector["desc"] for projector in instance.info["projs"] if not projector["active"]]:
        instance = instance.copy().apply_proj(verbose="error")
        reading.say(f"Projectors were applied, as MNE's Epochs apply them: {', '.join(waiting)}.")
    recording = _recording(instance, origin, _signals(instance), instance.info["sfreq"])
    _add_annotations(recording, instance, reading)
    wanted = stim or bool(reading.settings.marker)
    triggers.sort_channels(recording, reading, stim=_stim_channels(instance), events=wanted)
    return recording


def _from_epochs(epochs: Any, origin: str, reading: Reading) -> Recording:
    epochs = epochs if epochs.preload else epochs.copy()  # loading drops bad epochs in place
    recording = _recording(epochs, origin, epochs.get_data(verbose="error"), epochs.info["sfreq"])
    by_code = {code: name for name, code in epochs.event_id.items()}
    recording.events = np.array([by_code[code] for code in epochs.events[:, 2]])
    recording.tmin = float(epochs.tmin)
    if len(samples := epochs.events[:, 0]) < 2 or (np.diff(samples) != 1).any():  # else they only count
        # Events keep the rate that the recording had, whatever the epochs were resampled to.
        recording.times = samples / np.ravel(getattr(epochs, "_raw_sfreq", epochs.info["sfreq"]))[0]
    for column in {"subject", "session"} & set(() if epochs.metadata is None else epochs.metadata):
        setattr(recording, column, epochs.metadata[column].to_numpy())
    for column in () if epochs.metadata is None else epochs.metadata:
        take_values(recording, str(column), epochs.metadata[column].to_numpy(), reading.settings)
    triggers.sort_channels(recording, reading)
    return recording


def _recording(instance: Any, origin: str, signals: np.ndarray, sfreq: float) -> Recording:
    types = instance.get_channel_types()
    return Recording(
        origin,
        signals,
        sfreq,
        instance.ch_names,
        [_KINDS.get(kind, "other") for kind in types],
        bad_channels=electrodes.standard_names(instance.info["bads"]),
        volts=True,
    )


def _signals(raw: Any, *, one_rate: bool = False) -> np.ndarray:
    """Read a long recording piece by piece, into memory that later steps can give back."""
    shape, step = (len(raw.ch_names), int(raw.n_times)), max(1, 8 * buffers.BLOCK_VALUES // len(raw.ch_names))
    # MNE resamples the slower channels of these formats, which would leave a mark at each piece's edge.
    whole = not one_rate and any(str(file).lower().endswith(("edf", "bdf", "gdf")) for file in raw.filenames)
    if shape[1] <= step or (whole and not raw.preload):
        return raw.get_data()
    signals = buffers.empty(shape, float)
    for start in range(0, shape[1], step):
        signals[:, start : start + step] = raw.get_data(start=start, stop=min(start + step, shape[1]))
    return signals


def _stim_channels(raw: Any) -> list[int]:
    return [i for i, kind in enumerate(raw.get_channel_types()) if kind == "stim"]


def _add_annotations(recording: Recording, raw: Any, reading: Reading) -> None:
    held, sfreq = raw.annotations, float(recording.sfreq or 0)
    names = np.array([str(name).strip() for name in held.description], str)
    seconds = np.round(held.onset * sfreq) / sfreq - raw.first_samp / raw.info["sfreq"]
    recording.set_annotations(seconds, held.duration, names, sfreq, reading)
