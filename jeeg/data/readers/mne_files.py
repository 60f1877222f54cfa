"""Read the formats that MNE opens, such as EDF, BrainVision, EEGLAB and FIF, also in BIDS."""

import contextlib
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import mne

from jeeg.data.readers import (
    bids,
    edf,
    eeglab,
    event_sources,
    formats,
    graz,
    mne_objects,
    vendors,
)
from jeeg.data.recording import NoRecordingError, Reading, Recording
from jeeg.errors import DataError

# Results of `mne.what`. Others are left out, since a recording that is cut off after its header passes for
# some of them, such as projectors.
_FIF_NON_RECORDINGS = ("evoked", "ica", "cov", "forward", "inverse")
# PhysioNet's motor imagery dataset has two baseline runs, and then four tasks in turn.
_PHYSIONET_RUN = re.compile(r"S\d{3}R(\d\d)\.edf")
_PHYSIONET_FIRST_TASK_RUN = 3
_PHYSIONET_N_TASKS = 4
_MISSING_PACKAGE = re.compile(r"the module (\S+) .*is needed")  # as MNE words it


def read(path: Path, reading: Reading) -> Iterator[Recording]:
    """Yield the one recording of a file."""
    with _capture_mne_warnings() as caught:
        instance = _open(path, reading)
        bids.apply_channel_table(instance, path, reading)
        header = edf.read_header(path) if formats.suffix_of(path) in (".edf", ".bdf") else None
        messages = [str(warning.message) for warning in caught]
        if header and header.is_discontinuous:
            # MNE drops the events that pauses push past the last sample, but `edf` reads them itself.
            messages = [message for message in messages if not message.startswith("Omitted")]
        _check_not_truncated(path, instance, messages, reading)
        if header:
            recording = edf.to_recording(instance, path, header, reading)
        else:
            recording = _to_recording(instance, path, reading)
    bids.add_epoch_joins(recording, path, reading)
    event_sources.add_tables_beside(recording, path, reading)  # Graz's conventions need the events that count
    _warn_of_mixed_physionet_tasks(path, reading)
    graz.apply_gdf_conventions(recording, path, reading)
    yield recording


@contextlib.contextmanager
def _capture_mne_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Collect MNE's warnings, and keep it from printing them. Those that matter become notes or errors."""
    with warnings.catch_warnings(record=True) as caught, mne.utils.use_log_level("warning"):
        warnings.simplefilter("always")
        was_disabled = mne.utils.logger.disabled
        mne.utils.logger.disabled = True
        try:
            yield caught
        finally:
            mne.utils.logger.disabled = was_disabled


def _to_recording(instance: Any, path: Path, reading: Reading) -> Recording:
    suffix = formats.suffix_of(path)
    is_egi = suffix in (".mff", ".raw")  # whose trigger channels repeat its annotations
    tables = eeglab.event_tables(instance, path, reading) if suffix == ".set" else []
    recording = mne_objects.to_recording(
        instance, reading, path.name, use_triggers=not is_egi, tables=tables, use_subject_info=False
    )
    if suffix == ".set":
        recording.times = None  # EEGLAB's latencies count through the epochs, not through the recording
    return recording


def _open(path: Path, reading: Reading) -> Any:
    """Return the file as a `Raw` or an `Epochs`."""
    suffix = formats.suffix_of(path)
    if suffix in _OPENERS:
        return _OPENERS[suffix](path, reading)
    try:
        return mne.io.read_raw(path)
    except Exception as error:
        if missing := _MISSING_PACKAGE.search(str(error)):
            raise DataError(
                f"Reading {path.name} needs a package. Run: pip install '{missing[1]}'"
            ) from error
        if suffix in formats.FORMATS or isinstance(error, (OSError, MemoryError)):
            raise
        # Suffixes such as .asc and .bin have many uses, so the file need not be damaged.
        cause = str(error).partition("\n")[0] or type(error).__name__
        raise DataError(
            f"{path.name} is not the kind of {suffix} file that MNE reads ({cause}). "
            f"jeeg reads {formats.list_suffixes()}."
        ) from error


def _open_fif(path: Path, reading: Reading) -> Any:
    content = mne.what(path)
    if content == "epochs":
        return mne.read_epochs(path, preload=False)
    if content in _FIF_NON_RECORDINGS:
        raise NoRecordingError(f"{path.name} holds MNE data of type '{content}', not a recording.")
    return mne.io.read_raw_fif(path) if path.suffix.lower() == ".gz" else mne.io.read_raw(path)


# The formats for which `mne.io.read_raw` is not enough.
_OPENERS: dict[str, Callable[[Path, Reading], Any]] = {
    ".edf": edf.open_raw,
    ".bdf": edf.open_raw,
    ".set": eeglab.open_set,
    ".fif": _open_fif,
    ".fif.gz": _open_fif,
    ".vhdr": vendors.open_brainvision,
    ".ahdr": vendors.open_brainvision,
    ".cnt": vendors.open_cnt,
    ".mff": vendors.open_egi,
    ".raw": vendors.open_egi,
    ".dat": vendors.open_dat,
    ".eeg": vendors.open_nihon_kohden,
    ".data": vendors.open_nicolet,
    ".nedf": vendors.open_nedf,
    ".mefd": vendors.open_mef,
    **dict.fromkeys((".cdt", ".dpa", ".dap", ".rs3", ".cef"), vendors.open_curry),
}


def _check_not_truncated(path: Path, instance: Any, mne_warnings: list[str], reading: Reading) -> None:
    """Raise for a truncated file, of which MNE reads what is left, with only a warning."""
    for message in mne_warnings:
        if "Number of records from the header" in message:
            promised = edf.promised_seconds(path)
            actual = instance.n_times / instance.info["sfreq"]
            if promised > actual:
                raise DataError(
                    f"{path} is truncated: its header promises {promised:g} s, but it holds {actual:g} s."
                )
        elif "Invalid tag" in message:
            raise DataError(f"{path} is truncated: it ends in the middle of a FIF tag.")
        elif re.match(r"Omitted \d+ annotation", message):
            reading.warn(f"{path.name} has events after its last sample, so it may be truncated.")


def _warn_of_mixed_physionet_tasks(path: Path, reading: Reading) -> None:
    match = _PHYSIONET_RUN.fullmatch(path.name)
    if not match or int(match[1]) < _PHYSIONET_FIRST_TASK_RUN:
        return
    reading.physionet_tasks.add(str(int(match[1]) % _PHYSIONET_N_TASKS))
    if len(reading.physionet_tasks) > 1:
        reading.warn(
            "These PhysioNet runs are of several tasks, in which T1 and T2 mean different things. "
            "data.sessions=4,8,12 keeps the imagined left and right fist."
        )
