"""The kinds of file that give events to the recording beside them.

To add a kind, write a function `read(file, recording_path, reading)` that returns an `EventTable`, and add a
line to `EVENT_FILES`. Reading, the cache and `jeeg inspect` all use this table.
"""

import dataclasses
import importlib
from collections.abc import Callable
from pathlib import Path

from jeeg.data import event_rules
from jeeg.data.event_table import EventTable
from jeeg.data.readers import formats, named_values, sidecars
from jeeg.data.recording import Reading, Recording


@dataclasses.dataclass(frozen=True)
class EventFile:
    """How to find and read one kind of event file.

    Attributes:
        find: Returns the file of this kind that belongs to a recording's path, or None.
        reader: `module.function`, in this package. It is imported on first use, so that a cache hit is quick.
        needs_mne: Whether it counts time as MNE does, and so applies only to the formats that MNE reads.
    """

    find: Callable[[Path], Path | None]
    reader: str
    needs_mne: bool = False


# From the weakest to the strongest; see `event_rules`.
EVENT_FILES = (
    EventFile(sidecars.mne_annotations, "mne_event_files.read_annotations", needs_mne=True),
    EventFile(sidecars.mne_events, "mne_event_files.read_events", needs_mne=True),
    EventFile(sidecars.event_table, "event_files.read_event_table"),
    EventFile(sidecars.hypnogram, "hypnograms.read_hypnogram"),
)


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
        sidecars.check_downloaded(file)
        module, _, function = kind.reader.partition(".")
        read = getattr(importlib.import_module(f".{module}", __package__), function)
        tables.append(read(file, path, reading))
    return tables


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
    if chosen and not reading.settings.marker:
        reading.guess("marker", f"Events come from {chosen.source} (data.marker).")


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
