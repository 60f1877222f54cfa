"""Read the sleep stages beside a recording: EDF+ annotations, a table, or one stage on each line."""

import datetime
import re
from pathlib import Path

import numpy as np

from jeeg.data import event_rules
from jeeg.data.event_table import EventTable
from jeeg.data.readers import event_files, text
from jeeg.data.recording import Reading, Recording
from jeeg.errors import DataError

_EPOCH_SECONDS = (30.0, 20.0)  # the usual lengths of a scored epoch
_MAX_EPOCH_MISMATCH = 2  # a hypnogram's length must differ from the recording's by fewer epochs than this
_MAX_START_DIFFERENCE = 24 * 3600  # seconds; beyond it, one of the two dates is wrong
_EDF_START = slice(168, 184)  # the bytes of an EDF header that hold dd.mm.yyhh.mm.ss
_HEADER_WORD = re.compile("stage|hypno|score|label", re.IGNORECASE)

_SOURCE = "the hypnogram"


def read_hypnogram(hypnogram: Path, recording_path: Path, reading: Reading) -> EventTable:
    """Read the stages in a recording's hypnogram."""
    if hypnogram.suffix.lower() == ".edf":
        return _read_edf_annotations(hypnogram, recording_path, reading)
    if event_files.read_columns(hypnogram, reading, "onset"):
        return event_files.read_event_table(hypnogram, recording_path, reading, kind=_SOURCE)
    return _read_stage_per_line(hypnogram, reading)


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


def _read_stage_per_line(hypnogram: Path, reading: Reading) -> EventTable:
    lines = [line.strip(" \t\"',;\xa0\x1a\0") for line in text.read_text(hypnogram, reading).splitlines()]
    stages = [event_files.normalize_code(line) for line in lines if line and not line.startswith(("#", "%"))]
    has_header = stages and _HEADER_WORD.search(stages[0]) and stages.count(stages[0]) == 1
    if has_header:
        stages = stages[1:]
    if any(re.search(r"[\t,;]", stage) for stage in stages):
        raise DataError(
            f"{hypnogram} must have one stage on each line, or columns onset, duration and stage."
        )

    def align(recording: Recording) -> tuple[np.ndarray, np.ndarray]:
        recording_seconds = recording.signals.shape[1] / event_rules.require_sfreq(recording, reading)
        epoch = _epoch_seconds(hypnogram, len(stages), recording_seconds, reading)
        return epoch * np.arange(len(stages)), np.full(len(stages), epoch)

    names = np.array(stages, str)
    unknown = np.zeros(len(names))
    return EventTable(_SOURCE, unknown, unknown, names, {"stage": names}, align=align)


def _epoch_seconds(hypnogram: Path, n_stages: int, recording_seconds: float, reading: Reading) -> float:
    for epoch in _EPOCH_SECONDS:
        if n_stages and abs(n_stages - recording_seconds / epoch) < _MAX_EPOCH_MISMATCH:
            reading.note(
                f"Each line of a hypnogram is taken as {epoch:g} s, which fits the recording's length."
            )
            return epoch
    raise DataError(
        f"{hypnogram} has {n_stages} stages, but its recording has {recording_seconds / 30:.0f} epochs "
        "of 30 s, so the stages cannot be aligned with it. Give it columns onset, duration (both in "
        "seconds) and stage."
    )
