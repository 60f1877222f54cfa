"""Read the sleep stages beside a recording: EDF+ annotations, a table, or a list of stages."""

import dataclasses
import datetime
from pathlib import Path

import numpy as np

from jeeg.data.event_table import EventTable
from jeeg.data.readers import event_files, stage_lists
from jeeg.data.recording import Reading
from jeeg.errors import DataError

_MAX_START_DIFFERENCE = 24 * 3600  # seconds; beyond it, one of the two dates is wrong
_EDF_START = slice(168, 184)  # the bytes of an EDF header that hold dd.mm.yyhh.mm.ss
_SOURCE = "the hypnogram"


def read_hypnogram(hypnogram: Path, recording_path: Path, reading: Reading) -> EventTable:
    """Read the stages in a recording's hypnogram."""
    if hypnogram.suffix.lower() == ".edf":
        table = _read_edf_annotations(hypnogram, recording_path, reading)
    elif event_files.read_columns(hypnogram, reading, "onset"):
        table = event_files.read_event_table(hypnogram, recording_path, reading, kind=_SOURCE)
    else:
        table = stage_lists.read(hypnogram, _SOURCE, reading)
    return dataclasses.replace(table, suggested_keys={"windows": "30,30"})


def _read_edf_annotations(hypnogram: Path, recording_path: Path, reading: Reading) -> EventTable:
    import mne

    try:
        annotations = mne.read_annotations(hypnogram)
    except Exception as error:
        raise DataError(f"The hypnogram {hypnogram} cannot be read: {error}") from error
    if not len(annotations):
        raise DataError(
            f"The hypnogram {hypnogram} has no EDF+ annotations. Export the stages as annotations, or as a "
            "table."
        )
    onsets = annotations.onset + _start_difference(hypnogram, recording_path, reading)
    stages = np.array([str(name).strip() for name in annotations.description], str)
    return EventTable(_SOURCE, onsets, annotations.duration, stages, {"stage": stages})


def _start_difference(hypnogram: Path, recording_path: Path, reading: Reading) -> float:
    """Return the seconds by which a hypnogram starts after its recording."""
    recording_start = _edf_start_time(recording_path)
    hypnogram_start = _edf_start_time(hypnogram)
    if recording_start is None or hypnogram_start is None:
        return 0.0
    difference = (hypnogram_start - recording_start).total_seconds()
    if abs(difference) > _MAX_START_DIFFERENCE:
        reading.warn(
            f"{hypnogram.name} is dated more than a day from its recording. They are assumed to start "
            "together."
        )
        return 0.0
    if difference:
        reading.note(
            "A hypnogram and its recording have different start times, so its stages were shifted to match."
        )
    return difference


def _edf_start_time(path: Path) -> datetime.datetime | None:
    """Read an EDF header's date and time, which MNE does not give for a file of annotations."""
    if path.suffix.lower() not in (".edf", ".bdf"):
        return None
    with path.open("rb") as file:
        stamp = file.read(_EDF_START.stop)[_EDF_START].decode("latin-1")
    try:
        return datetime.datetime.strptime(stamp, "%d.%m.%y%H.%M.%S")
    except ValueError:
        return None
