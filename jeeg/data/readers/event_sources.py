"""The kinds of file that give events to the recording beside them.

To add a kind, write a function `read(file, recording_path, reading)` that returns an `EventTable`, and add a
line to `EVENT_FILES`. Reading, folder scanning, the cache and `jeeg inspect` all use this table.
"""

import dataclasses
import importlib
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from jeeg.data import event_rules
from jeeg.data.event_table import EventTable
from jeeg.data.readers import annotation_paths, formats, named_values, sidecars
from jeeg.data.recording import NoRecordingError, Reading, Recording
from jeeg.data.settings import DataSettings

# Names that a table of signals may have too, as in `oddball_events.tsv` or `eeg_sleep_stages.csv`.
_AMBIGUOUS_NAME = re.compile(r"(events|hypno|stages|scoring)\.(txt|csv|tsv|edf)$", re.IGNORECASE)
_MAX_NAMED_FILES = 3


@dataclasses.dataclass(frozen=True)
class EventFile:
    """How to find and read one kind of event file.

    Attributes:
        find: Returns the file of this kind that belongs to a recording's path, or None.
        recognise: Returns whether a file is of this kind, and so is not a recording.
        reader: `module.function`, in this package. It is imported on first use, so that a cache hit is quick.
        needs_mne: Whether it counts time as MNE does, and so applies only to the formats that MNE reads.
        is_clinical: Whether it labels stretches of a recording, and has neither cues nor marks. Such a file
            comes with a corpus, whatever that is used for, so it counts only where its labels have a use.
    """

    find: Callable[[Path], Path | None]
    recognise: Callable[[Path], bool]
    reader: str
    needs_mne: bool = False
    is_clinical: bool = False


# From the weakest to the strongest; see `event_rules`.
EVENT_FILES = (
    EventFile(
        sidecars.mne_annotations,
        sidecars.is_mne_annotations,
        "mne_event_files.read_annotations",
        needs_mne=True,
    ),
    EventFile(sidecars.mne_events, sidecars.is_mne_events, "mne_event_files.read_events", needs_mne=True),
    EventFile(annotation_paths.tuh_types, annotation_paths.is_tuh_types, "tuh.read_types", is_clinical=True),
    EventFile(
        annotation_paths.tuh_binary, annotation_paths.is_tuh_binary, "tuh.read_binary", is_clinical=True
    ),
    EventFile(
        annotation_paths.seizure_summary,
        annotation_paths.is_seizure_summary,
        "chb_mit.read_summary",
        is_clinical=True,
    ),
    EventFile(
        annotation_paths.scoring_xml, annotation_paths.is_scoring_xml, "nsrr.read_scoring", is_clinical=True
    ),
    EventFile(sidecars.event_table, sidecars.is_event_table, "event_files.read_event_table"),
    EventFile(annotation_paths.hypnogram, annotation_paths.is_hypnogram, "hypnograms.read_hypnogram"),
)


def is_event_file(path: Path) -> bool:
    """Return whether a file is of one of the kinds in `EVENT_FILES`."""
    return any(kind.recognise(path) for kind in EVENT_FILES)


def is_clinical_file(path: Path) -> bool:
    """Return whether a file holds the annotations of a clinical corpus."""
    return any(kind.is_clinical and kind.recognise(path) for kind in EVENT_FILES)


def check_is_recording(path: Path) -> None:
    """Raise a `NoRecordingError` for a file of annotations, and name its recording if that is beside it."""
    has_no_signals = annotation_paths.is_edf_without_signals(path)
    if not (has_no_signals or is_event_file(path)):
        return
    recordings = [file for file in sorted(path.parent.iterdir()) if formats.format_of(file) and file != path]
    owners = (file for file in recordings if not is_event_file(file) and _has_event_file(file, path))
    owner = next(owners, None)
    if owner is None and not has_no_signals and _AMBIGUOUS_NAME.search(path.name):
        return
    advice = f"Give its recording, {owner.name}." if owner else "Put it beside its recording, and give that."
    raise NoRecordingError(f"{path.name} holds only annotations, and no signals. {advice}")


def _has_event_file(path: Path, event_file: Path) -> bool:
    files = (kind.find(path) for kind in EVENT_FILES if kind.recognise(event_file))
    return any(file and file.name == event_file.name for file in files)


def find_files(path: Path) -> list[tuple[Path, EventFile]]:
    """Return the event files of a recording, each with its kind."""
    file_format = formats.format_of(path)
    is_read_by_mne = file_format is not None and file_format.reader == ".mne_files"
    kinds = [kind for kind in EVENT_FILES if is_read_by_mne or not kind.needs_mne]
    return [(file, kind) for kind in kinds if (file := kind.find(path))]


def read_tables(path: Path, reading: Reading) -> list[EventTable]:
    """Read the event files of a recording."""
    tables = []
    for file, kind in find_files(path):
        if kind.is_clinical and _labels_whole_recordings(reading.settings):
            continue
        module, _, function = kind.reader.partition(".")
        read = getattr(importlib.import_module(f".{module}", __package__), function)
        table = read(file, path, reading)
        if not kind.is_clinical or _has_use_for(table, reading):
            tables.append(table)
    return tables


def _labels_whole_recordings(settings: DataSettings) -> bool:
    """Return whether windows slide over each whole recording, and take no label from its events."""
    has_other_label = settings.label_from or (settings.target and not settings.events)
    return bool(has_other_label and settings.windows and not settings.window and not settings.marker)


def _has_use_for(table: EventTable, reading: Reading) -> bool:
    """Return whether clinical labels count. A trained model that knows none takes the whole recording."""
    settings = reading.settings
    if reading.purpose.needs_events or settings.label_from or settings.target:
        return True
    names = {*table.names.tolist(), *table.known_names} - {""}
    return table.has_field(settings.marker) or any(map(reading.is_named_event, names))


def add_tables_beside(recording: Recording, path: Path, reading: Reading) -> None:
    """Add those of `reading.tables_beside` that a recording does not have yet, and say which one counts."""
    added = {table.source for table in recording.event_tables}
    chosen = None
    for table in reading.tables_beside:
        if table.source in added:
            continue
        if recording.continuous:
            counts = event_rules.add_table(recording, table, reading)
        else:
            counts = _add_to_epochs(recording, table, path, reading)
        if counts:
            chosen = table
        elif not len(table.names) and recording.continuous and len(recording.events):
            _warn_of_empty_table(table, path, reading)
    if chosen and not reading.settings.marker:
        reading.guess("marker", f"Events come from {chosen.source} (data.marker).")
    if chosen and reading.slides_over(recording):  # trials that do not fit are counted when they are cut
        n_late = np.sum(recording.onsets > recording.signals.shape[1])
        reading.count(f"Events in {chosen.source} that begin after their recording has ended", n_late)


def _warn_of_empty_table(table: EventTable, path: Path, reading: Reading) -> None:
    """An empty table may be a converter's placeholder, or may mean that someone has removed every event."""
    if reading.needs_labels and not reading.settings.marker and not table.is_copy:
        reading.warn(f"{path.name} keeps its own events, since there are none in {table.source}.")


def explain_missing_events(path: Path, reading: Reading) -> None:
    """For the first recording without events, record which annotation file is empty or unread."""
    if reading.missing_events_hint:
        return
    files = [file for file, _ in find_files(path)]
    is_known_to_have_none = any(table.known_names for table in reading.tables_beside)
    read = {file.name for file in files}
    unread = [file.name for file in annotation_paths.possible_annotations(path) if file.name not in read]
    if unread and not is_known_to_have_none:
        names = " or ".join(unread[:_MAX_NAMED_FILES])
        hint = (
            f"The events of {path.name} may be in {names}, which jeeg cannot take events from. Save them as "
            f"{path.stem}_events.tsv, with the columns onset, duration (both in seconds) and trial_type."
        )
        if reading.settings.background:  # which would hide the lack of events
            reading.warn(hint)
        reading.missing_events_hint = hint
    elif files and not reading.settings.background:
        reading.missing_events_hint = f"{files[-1].name} lists none for {path.name}."


def _add_to_epochs(recording: Recording, table: EventTable, path: Path, reading: Reading) -> bool:
    """Label epochs by a table. Outside BIDS it must be asked for, as it may be the uncut recording's."""
    marker = reading.settings.marker
    is_meant = table.has_field(marker) or sidecars.bids_root(path) is not None
    if table.align or not is_meant:
        if table.has_field(marker):
            event_rules.report_missing_marker(f"{recording.origin}, which is epoched,", [], reading)
        reading.note(f"Epochs keep their own labels, so {table.source} is not used.")
        return False
    if not event_rules.replaces_events(table, reading):
        return False
    by_epoch = event_rules.rows_by_epoch(table, recording, reading)
    named_values.attach_fields(recording, by_epoch, reading.settings)
    return event_rules.label_epochs(recording, by_epoch, reading)
