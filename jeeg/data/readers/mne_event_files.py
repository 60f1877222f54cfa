"""Read the files in which MNE saves events (`-eve.fif`) and annotations (`-annot.fif`)."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mne
import numpy as np

from jeeg.data.event_table import EventTable
from jeeg.data.readers import mne_objects
from jeeg.data.recording import Reading, Recording
from jeeg.errors import DataError
from jeeg.trials import as_text


def read_events(file: Path, recording_path: Path, reading: Reading) -> EventTable:
    """Read an array of events, whose samples count from the start of the acquisition."""
    samples, _, codes = _read(mne.read_events, file).T
    durations = np.zeros(len(samples))

    def align(recording: Recording) -> tuple[np.ndarray, np.ndarray]:
        assert recording.clock is not None
        return samples / recording.clock.sfreq - recording.clock.first_time, durations

    names = as_text(codes)
    source = "MNE's event file beside a recording"
    return EventTable(source, samples, durations, names, {"event_id": names}, align=align)


def read_annotations(file: Path, recording_path: Path, reading: Reading) -> EventTable:
    """Read annotations, whose onsets count from their `orig_time` if they have one."""
    annotations = _read(mne.read_annotations, file)

    def align(recording: Recording) -> tuple[np.ndarray, np.ndarray]:
        clock = recording.clock
        assert clock is not None
        if annotations.orig_time is not None and clock.meas_date is not None:
            shift = (annotations.orig_time - clock.meas_date).total_seconds() - clock.first_time
        elif annotations.orig_time is not None:
            raise DataError(
                f"The annotations in {file.name} count from a date, but {recording.origin} has none. Save "
                "them again from the recording as it is now."
            )
        elif clock.first_time and _count_from_acquisition(annotations.onset, recording, reading):
            shift = -clock.first_time
        else:
            shift = 0.0
        return annotations.onset + shift, annotations.duration

    table = mne_objects.annotation_table(annotations, "MNE's annotation file beside a recording")
    return dataclasses.replace(table, align=align)


def _count_from_acquisition(onsets: np.ndarray, recording: Recording, reading: Reading) -> bool:
    """Tell whether undated onsets count from the start of the acquisition, or from a cropped file's start.

    `raw.annotations.save` writes the former, and `raw.set_annotations` expects the latter.
    """
    assert recording.clock is not None
    first_time, sfreq, _ = recording.clock
    duration = recording.signals.shape[1] / (recording.sfreq or sfreq)
    own_onsets = recording.event_tables[0].onsets
    own_samples = np.round(own_onsets * sfreq)
    if len(own_samples) and np.isin(own_samples, np.round((onsets - first_time) * sfreq)).all():
        return True

    def fit(seconds: np.ndarray) -> bool:
        return bool(((seconds >= -1 / sfreq) & (seconds <= duration)).all())

    if fit(onsets) and not fit(onsets - first_time):
        reading.warn(
            "Undated annotations beside a cropped recording fit it only if they count from its first sample, "
            "so they are read that way."
        )
        return False
    report = reading.warn if fit(onsets) else reading.note
    report(
        "Undated annotations beside a cropped recording are taken to count from the start of the "
        "acquisition, as raw.annotations.save writes them. If they count from its first sample, attach them "
        "with raw.set_annotations and save that."
    )
    return True


def _read(read: Callable[[Path], Any], file: Path) -> Any:
    try:
        with mne.utils.use_log_level("error"):
            return read(file)
    except Exception as error:
        raise DataError(f"The event file {file} cannot be read: {error}") from error
