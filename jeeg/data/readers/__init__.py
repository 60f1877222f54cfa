"""Read a file of any supported format as `Recording`s.

`formats.FORMATS` names the module that reads each suffix: `mne_files`, `arrays`, `text` or `xdf`. The other
modules are their parts, except for `moabb_sets`, `mne_objects` and `simulated`, whose sources are not files.
"""

import contextlib
import importlib
from collections.abc import Iterator
from pathlib import Path

from jeeg.data import event_rules
from jeeg.data.readers import diagnosis, event_sources, formats, sidecars
from jeeg.data.recording import NoRecordingError, Reading, Recording
from jeeg.data.settings import DataSettings
from jeeg.errors import DataError, JeegError, explain_memory_errors, is_system_error


def read(path: Path, reading: Reading, *, skip_non_eeg: bool = False) -> Iterator[Recording]:
    """Read a file, and the event files beside it.

    Args:
        path: A file with a suffix in `formats.FORMATS`.
        reading: The settings, and where guesses and warnings are noted.
        skip_non_eeg: Whether a file that holds something other than a recording, such as MNE's covariance,
            gets a note instead of an error.

    Yields:
        Each recording of the file. Most files have one.

    Raises:
        DataError: If the format is unknown, or the file is damaged or too large.
    """
    try:
        event_sources.check_is_recording(path)
        with _event_files_of(path, reading):
            for recording in _read_format(path, reading):
                event_sources.add_tables_beside(recording, path, reading)
                if recording.continuous and not len(recording.events):
                    event_sources.explain_missing_events(path, reading)
                recording.path = path
                yield recording
    except NoRecordingError as error:
        if not skip_non_eeg:
            raise
        reading.note(f"{error} It was skipped.")


@contextlib.contextmanager
def _event_files_of(path: Path, reading: Reading) -> Iterator[None]:
    """Read the event files first, so that the format's reader knows whether its own events count."""
    tables = event_sources.read_tables(path, reading)
    reading.tables_beside = tables
    reading.has_events_beside = any(event_rules.replaces_events(table, reading) for table in tables)
    try:
        yield
    finally:
        reading.tables_beside = ()
        reading.has_events_beside = False


def files_opened(path: Path, settings: DataSettings) -> list[Path]:
    """Return every file that reading `path` opens. Their digests are stored, so the order must not change."""
    if sidecars.is_dangling_link(path):  # an error only if it is read
        return []
    if formats.is_folder_recording(path):
        files = sorted(file for file in path.glob("[!.]*") if file.is_file())
    else:
        files = [path]
    file_format = formats.format_of(path)
    candidates = []
    if file_format and file_format.find_sidecars:
        candidates += file_format.find_sidecars(path, settings)
    event_files = [file for file, _ in event_sources.find_files(path)]
    inherited_tables = sidecars.inherited(path, "events.tsv")  # `of_bids` has these, in their stored order
    candidates += [file for file in event_files if file not in inherited_tables]
    candidates += sidecars.of_bids(path)
    files += [file for file in candidates if file.is_file()]
    needed = [*event_files, *sidecars.inherited(path, "channels.tsv")[-1:], *sidecars.bids_metadata(path)]
    files += filter(sidecars.is_dangling_link, needed)  # to be reported, and not passed over
    if (settings.target or settings.label_from) and (participants := sidecars.participants_table(path)):
        files.append(participants)
    return files


def _read_format(path: Path, reading: Reading) -> Iterator[Recording]:
    """Call the format's reader. Whatever a library raises becomes a `DataError`."""
    file_format = formats.format_of(path)
    if file_format is None:
        header = formats.header_file(path)
        advice = (
            f"Give its header file, {header.name}." if header else f"jeeg reads {formats.list_suffixes()}."
        )
        raise DataError(f"{path.name} is not a file that jeeg can read. {advice}")
    size = path.stat().st_size
    if size == 0 and not formats.is_folder_recording(path):
        raise DataError(f"{path} is empty.")
    reading.check_size(size, path.name)
    reader = importlib.import_module(file_format.reader, package=__name__)
    try:
        with explain_memory_errors(f"read {path}"):
            yield from reader.read(path, reading)
    except (JeegError, PermissionError):
        raise
    except FileNotFoundError as error:
        missing = error.filename or error
        raise DataError(f"{path.name} needs another file, which is missing: {missing}") from error
    except ImportError as error:
        raise DataError(
            f"Reading {path.name} needs a package that is missing ({error}). Install it."
        ) from error
    except Exception as error:
        if is_system_error(error):
            raise DataError(
                f"The system could not read {path} ({diagnosis.quote(error)}). Check its disk or connection, "
                "and try again."
            ) from error
        raise DataError(diagnosis.explain(path, error)) from error
